"""The configuration files that come with the package, by name."""

from pathlib import Path

_FLAGS = ("--config", "-c")


def shipped() -> dict[str, Path]:
    """A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def resolved(args: list[str]) -> list[str]:
    """`args` with the path of each shipped file that --config names. A user's own file wins."""
    result: list[str] = []
    for arg in args:
        flag, equals, value = arg.partition("=")
        if equals and flag in _FLAGS:
            arg = f"{flag}={_path(value)}"
        elif result and result[-1] in _FLAGS:
            arg = _path(arg)
        result.append(arg)
    return result


def _path(value: str) -> str:
    name = value.removeprefix("configs/").removesuffix(".yaml")
    if Path(value).is_file() or not name.replace("-", "_").isidentifier():
        return value
    if name not in shipped():
        raise ValueError(
            f"--config {value}: there is no such file; those included are {', '.join(shipped())}"
        )
    return str(shipped()[name])
