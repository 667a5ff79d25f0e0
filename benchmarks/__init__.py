"""Speed and memory, as ratios measured side by side. Run them on an otherwise idle machine."""
