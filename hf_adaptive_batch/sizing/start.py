"""Where a run starts, if that is below the user's batch."""

from .budget import round_up
from .options import Options
from .recorded_run import RecordedRun
from .state import RunState


def starting_size(options: Options, first_batch_size: int, smallest: int) -> int | None:
    """`smallest` is one device batch on each process. None for a run that starts at the user's batch."""
    if isinstance(options.schedule, RecordedRun):
        if (recorded := options.schedule.min_batch_size) and recorded < smallest:
            raise ValueError(
                f"`schedule` repeats the run in {options.schedule}, which started at {recorded} samples, but one "
                f"device batch on each process is now {smallest}. Lower `per_device_train_batch_size`, and raise "
                "`gradient_accumulation_steps` by as much."
            )
        return recorded
    if options.min_batch_size is None:
        return None
    size = smallest if options.min_batch_size == "auto" else int(options.min_batch_size)
    if size < smallest:
        raise ValueError(
            f"`min_batch_size`={size} is below one device batch on each process, which is {smallest} samples. Use "
            '"auto", or lower `per_device_train_batch_size` and raise `gradient_accumulation_steps` by as much.'
        )
    if size > first_batch_size:
        raise ValueError(
            f"`min_batch_size`={size} is above your usual batch of {first_batch_size} samples "
            '(per_device_train_batch_size × gradient_accumulation_steps × processes). Use "auto" or a smaller value, '
            "or raise `gradient_accumulation_steps`."
        )
    size = round_up(size, smallest)
    return size if size < first_batch_size else None


def start_at(state: RunState, size: int) -> None:
    """For a run that has not taken a step."""
    state.min_batch_size = state.batch_size = size
    state.resized, state.resizes = True, [[0, 0, size]]
