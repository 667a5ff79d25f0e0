"""The one error that users of the API catch."""


class ExperimentError(Exception):
    """Bad input, or a run that could not go on. The message names the cause and the way out."""

    exit_status = 2


class RunStopped(ExperimentError):
    """The input was fine, but the run could not go on."""

    exit_status = 1
