"""Run the passes of the iterative route in "rounds", between which convergence is checked.

A pass reads X once, and extends the basis of each Krylov space. The same spaces grow throughout a
round, so their passes are set up at its start. If the next round has the same spaces too, it takes
over those passes. A "stack" holds the bases of equally large spaces in one array.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from pcovr_gpu.solver.iterate.kernel import Kernel
from pcovr_gpu.solver.iterate.passes import Pass, SharedX, StackLimit
from pcovr_gpu.solver.iterate.space import KrylovSpace

# Of the memory that the spaces leave free, prepared copies of X may take the first share, and one
# stack of bases the second. A few stacks exist twice while they move to larger arrays.
_SHARE_FOR_COPIES_OF_X, _SHARE_FOR_A_STACK = 1 / 2, 1 / 8


class Rounds:
    """Runs rounds of `n_passes` passes, and holds what the next round may use again."""

    def __init__(self, n_passes: int) -> None:
        self.n_passes = n_passes
        self._passes: list[Pass] = []  # one, unless the spaces cannot share a reading of X

    def run(
        self, spaces: Sequence[KrylovSpace], spare: int, report_progress: Callable[[int], None]
    ) -> None:
        """Take one round for `spaces`, with `spare` bytes beside those that they need."""
        limit = StackLimit(int(_SHARE_FOR_A_STACK * spare), self.n_passes)
        room_for_x = _SHARE_FOR_COPIES_OF_X * spare
        kept = [each.X for each in self._passes if each.X.centred.kept_blocks]
        must_drop_x = sum(X.centred.bytes_to_keep for X in kept) > room_for_x
        if self._can_go_on(spaces, limit) and not must_drop_x:
            for each in self._passes:
                each.make_room(self.n_passes)
        else:
            if must_drop_x:
                kept.clear()
            self.release(staying=set(spaces))
            self._set_up(_group_by_pass(spaces, kept), kept, limit, room_for_x)
        for _ in range(self.n_passes):
            for each in self._passes:
                each.run()
            report_progress(1)

    def release(self, staying: Collection[KrylovSpace] = ()) -> None:
        """Drop the passes. Copy each space out of its stack, unless it is `staying` to grow on."""
        stacks = [stack.spaces for each in self._passes for stack in each.stacks]
        self._passes = []
        for spaces in stacks:
            for space in spaces:
                if len(spaces) > 1 and space not in staying:
                    space.move_to(space.state.copied())

    def _can_go_on(self, spaces: Sequence[KrylovSpace], limit: StackLimit) -> bool:
        """Say whether the last round's passes serve just these `spaces`, within the `limit`."""
        served = {space for each in self._passes for space in each.spaces}
        return served == set(spaces) and all(each.fits(limit) for each in self._passes)

    def _set_up(
        self,
        groups: dict[SharedX, list[KrylovSpace]],
        kept: Sequence[SharedX],
        limit: StackLimit,
        room_for_x: float,
    ) -> None:
        """Make a pass for each of `groups`. Where it helps and there is room, prepare X once."""
        has_room = sum(X.centred.bytes_to_keep for X in {*groups, *kept}) <= room_for_x
        for X, spaces in groups.items():
            if has_room and X.centred.bytes_to_keep and not X.centred.kept_blocks:
                X = replace(X, centred=X.centred.keeping_blocks())
            self._passes.append(Pass(X, spaces, limit))


def _group_by_pass(
    spaces: Sequence[KrylovSpace], kept: Sequence[SharedX]
) -> dict[SharedX, list[KrylovSpace]]:
    """Sort `spaces` into as few passes as possible, and reuse any `kept` copies of X in them."""
    reading_of: dict[Kernel, SharedX] = {}
    new_groups: list[list[Kernel]] = []
    for kernel in dict.fromkeys(space.kernel for space in spaces):
        if X := next((X for X in kept if X.serves(kernel)), None):
            reading_of[kernel] = X
        elif group := next((g for g in new_groups if kernel.can_share_pass_with(g[0])), None):
            group.append(kernel)
        else:
            new_groups.append([kernel])
    for group in new_groups:
        reading_of |= dict.fromkeys(group, SharedX.for_kernels(group))
    groups: dict[SharedX, list[KrylovSpace]] = {}
    for space in spaces:
        groups.setdefault(reading_of[space.kernel], []).append(space)
    return groups
