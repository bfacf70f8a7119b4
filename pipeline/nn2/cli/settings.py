"""``nn2 settings``"""

import typer


def command() -> None:
    """Print the default settings as commented TOML.

    \b
    Example:
      nn2 settings > nn2.toml
      nn2 run images -o out --config nn2.toml
    """
    from nn2.read.settings import default_settings

    typer.echo(default_settings(), nl=False)
