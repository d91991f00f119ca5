"""The check for a clash of package names, in a form that --help can import at no cost."""


def require_own(*packages: str) -> None:
    """See `macgym.support.clashes.require_own`."""
    from macgym.support import clashes

    clashes.require_own(*packages)
