"""The errors that pensionjax raises."""


class InputError(ValueError):
    """A model, config, file or argument that cannot be used. The message names the cause and the remedy."""


class ParameterError(InputError):
    """A bad value for one named parameter. The message is its dotted `key` and then the `problem` with it."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key = key
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.key} {self.problem}"


class SolverError(RuntimeError):
    """Valid input for which a numerical method gave no trustworthy answer."""
