"""Print docs/cli.md. A test checks that the page is up to date."""

import click

from kinseek.cli.commands import cli


def main() -> None:
    print("# Command reference\n\nMade by `python scripts/write_cli_reference.py > docs/cli.md`.")
    parent = click.Context(cli, info_name="kinseek", terminal_width=110, max_content_width=110)
    for name, command in cli.commands.items():
        text = command.get_help(click.Context(command, parent, name))
        same = text.partition("\nInput:")[0] + "\nThe options are those of `search`." if name == "map" else text
        print(f"\n## {name}\n\n```\n{same}\n```")


if __name__ == "__main__":
    main()
