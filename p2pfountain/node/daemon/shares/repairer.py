"""Getting back what a mirror has lost, and deciding when to try."""

import math
from collections.abc import Awaitable, Callable

import trio

from p2pfountain.errors import NoProgressError
from p2pfountain.files.source.inspection import Findings
from p2pfountain.files.target.repair import Repair
from p2pfountain.node.daemon.node import DaemonNode
from p2pfountain.node.daemon.shares.copy import Copy
from p2pfountain.node.daemon.shares.mirror import Mirror
from p2pfountain.node.daemon.shares.wording import for_daemon
from p2pfountain.node.local_copy import copy_share
from p2pfountain.runtime.faults import Part

_FIRST_RETRY, _LAST_RETRY = 1.0, 60.0
_RETRY_IN_VAIN = 3600.0  # after a repair that succeeded, and yet left the copy as it was


class Repairer:
    """The repairs of one mirror. `obstacle` is why the last one failed, if it did."""

    def __init__(self, node: DaemonNode, copy: Copy, mirror: Mirror) -> None:
        self._node, self._copy, self._mirror, self._wish = node, copy, mirror, copy.wish
        self.obstacle = ""
        self.is_fetching = False
        self.due_at = -math.inf
        self._retry = _FIRST_RETRY
        self._repaired: Findings | None = None  # what the last repair was for, until the next inspection
        self._could_not_delete = False

    def on_findings(self, findings: Findings) -> bool:
        """Take the result of an inspection. Returns whether a repair has just succeeded."""
        before, self._repaired = self._repaired, None
        if before and not findings.missing and findings.differs_as(before):
            self.due_at = trio.current_time() + _RETRY_IN_VAIN
            self.obstacle = (
                "" if findings.is_whole else "fetching it again did not help. Check its permissions."
            )
            return False
        if not self.is_needed(findings):
            self.obstacle, self.due_at, self._retry = "", -math.inf, _FIRST_RETRY
        return before is not None

    def on_change(self) -> None:
        """Someone has changed the files, so a repair may now do what the last could not."""
        self.due_at = min(self.due_at, trio.current_time() + _FIRST_RETRY)

    def is_needed(self, findings: Findings) -> bool:
        wish = self._wish
        return bool(
            findings.missing
            or (wish.overwrite and not findings.is_whole)
            or (wish.delete and findings.strays)
        )

    async def run(self, withdraw: Callable[[], Awaitable[None]]) -> None:
        """Try one repair. If it needs peers, the share is withdrawn, and its fetch serves what is intact."""
        findings = self._copy.findings
        assert findings
        # Strays that cannot be removed must not keep the missing files away, so every other try leaves them.
        delete = self._wish.delete and (findings.is_whole or not self._could_not_delete)
        try:
            await self._repair(findings, delete, withdraw)
        except Exception as error:
            self.obstacle = for_daemon(str(self._node.faults.contain(Part.SHARE, error)))
            self._could_not_delete = delete
        else:
            self.obstacle, self._repaired, self._could_not_delete = "", findings, False
        self.due_at, self._retry = trio.current_time() + self._retry, min(2 * self._retry, _LAST_RETRY)

    async def _repair(
        self, findings: Findings, delete: bool, withdraw: Callable[[], Awaitable[None]]
    ) -> None:
        copy, mirror = self._copy, self._mirror
        assert copy.source and copy.head and self._wish.link
        await trio.to_thread.run_sync(copy.check_disks)
        options = mirror.options()._replace(delete=delete)
        target = await trio.to_thread.run_sync(
            Repair, copy.source, findings, copy.head.id, options, mirror.follows_symlink
        )
        share = self._node.host.shares.get(copy.head.id)
        # No peer is needed if no bytes are, or if another path of this node has them all.
        is_twin = share and self._node.source_root(share) not in (None, copy.source.root)
        if share and ((is_twin and share.inventory.whole) or not findings.damaged):
            await trio.to_thread.run_sync(copy_share, share.inventory.store, copy.source.manifest, target)
            return
        if not self._node.has_sources(self._wish.link):
            raise NoProgressError("its link names no address. Add the mirror again with --peer.")
        await withdraw()
        if share:
            await self._node.withdraw(share)
        self.is_fetching = True
        try:
            await mirror.download(target, math.inf, (copy.head, copy.source.manifest.encode()))
        finally:
            self.is_fetching = False
