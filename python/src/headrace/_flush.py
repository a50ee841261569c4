"""`flush` without a prefix, which also removes what the broker's other users have there."""

import asyncio
import re

from channels.layers import BaseChannelLayer

from . import _ops
from ._session import Session
from ._wakeups import logger
from ._wire import read_page

# A page covers no more than this.
_MAX_ROWS = 10_000
_MAX_NAMED = 5
# A client's own channel that does not end as those from `new_channel` do.
_NODE_CHANNEL = re.compile(r"\.[0-9a-f]{24}!(?![0-9a-f]{24}$)")


async def flush_all(session: Session) -> None:
    """Warns of names that a layer without a prefix cannot have made."""
    pages = _ops.list_groups(b"*", rows=_MAX_ROWS), _ops.list_channels(b"*", rows=_MAX_ROWS)
    purge = _ops.purge_all(b"*")
    # All are queued at once, so that a send made after the flush is not purged.
    await asyncio.gather(*[session.submit(op) for op in (*pages, purge)])
    if purge.error:
        raise purge.error
    foreign: list[str] = []
    is_complete = True
    for op in pages:
        names, has_more = ([], True) if op.error else read_page(op.report)
        foreign += filter(_is_foreign, names)
        is_complete &= not has_more
    if foreign:
        named = ", ".join(map(repr, foreign[:_MAX_NAMED]))
        removed = f"{len(foreign)} group(s) or channel(s) that are not this layer's, like {named}"
    elif not is_complete:
        removed = "more groups or channels than it could check, which may not all be this layer's"
    else:
        return
    logger.warning(
        "flush() without a prefix cleared the whole broker, including %s. "
        'Set "prefix" in the layer\'s CONFIG to clear only its own.',
        removed,
    )


def _is_foreign(name: str) -> bool:
    return not BaseChannelLayer.channel_name_regex.match(name) or bool(_NODE_CHANNEL.search(name))
