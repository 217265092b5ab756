"""A flag that takes one value may be given once. Otherwise all but the last would be dropped."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand


class EachFlagOnce(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for flag, count in Counter(given).items():
            if count > 1 and not (flag.multiple or getattr(flag, "is_flag", False)):
                hint = "; join conditions with 'and'" if flag.name == "where" else ""
                ctx.fail(f"{flag.opts[0]} takes one value, and is given {count} times{hint}.")
        return super().parse_args(ctx, args)
