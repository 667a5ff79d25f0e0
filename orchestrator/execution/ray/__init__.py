"""All that touches Ray."""

from orchestrator.common.notebook import silence_widget_advice

silence_widget_advice()  # before any module here imports Ray
