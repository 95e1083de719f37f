"""Data that becomes NumPy arrays: tensors, lists and iterables of batches."""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

from ufo_run._files import is_file
from ufo_run._frames import features, is_frame, with_labels

# The limit for an array's file. It also ends an endless iterable.
MAX_BYTES = 4_000_000_000
MAX_BATCHES = 5_000_000


def as_array(data: Any) -> Any:
    import numpy as np

    # As an array, a palette or another colour space would pass for RGB.
    if is_file(data) or (isinstance(data, list | tuple) and any(map(is_file, data))):
        raise TypeError(
            "in a pair, a dict or a batch, give pictures as one uint8 array of RGB or grey pixels"
        )
    if any(base.__name__ == "Dataset" for base in type(data).__mro__):
        raise TypeError("a Dataset gives single rows; wrap it in a DataLoader")
    array = features(data) if is_frame(data) else np.asarray(without_tensors(data))
    if array.dtype.kind not in "biuf":
        raise TypeError(
            "data must be an array of numbers, a dict of arrays, a pair (x, y), a data frame, an "
            f"iterable of batches, or files, but this is a {type(data).__name__}"
        )
    return array


def without_tensors(data: Any) -> Any:
    if isinstance(data, list):
        return [without_tensors(item) for item in data]
    if not hasattr(data, "detach"):
        return data
    data = data.detach().cpu()
    return (data.float() if str(data.dtype) == "torch.bfloat16" else data).numpy()


def is_stream(data: Any) -> bool:
    """Whether it can only be iterated over, as a generator or a `DataLoader`."""
    is_whole = isinstance(data, Sequence | Mapping | Set) or hasattr(data, "__array__")
    return isinstance(data, Iterable) and not (is_whole or is_file(data) or is_frame(data))


def are_batches(items: list[Any]) -> bool:
    """Whether a list cannot be one of rows."""
    first = items[0]
    if isinstance(first, Mapping) or is_frame(first):
        return True
    is_pair = isinstance(first, list | tuple) and len(first) == 2
    shapes = [tuple(getattr(each, "shape", ())) for each in (first if is_pair else items)]
    return all(shapes) and len(set(shapes)) > 1


def joined(batches: Iterable[Any]) -> Any:
    """One array, dict or pair of all the batches' rows."""
    kept, size = [], 0
    for batch in batches:
        kept.append(arrays_of(batch))
        size += byte_count(kept[-1])
        if size > MAX_BYTES or len(kept) > MAX_BATCHES:
            raise ValueError("the batches are too many; take some with itertools.islice")
    return concatenated(kept)


def arrays_of(batch: Any) -> Any:
    """A loader gives `x`, `[x]` or `[x, y]`, where `x` may be a dict. The arrays are copies."""
    import numpy as np

    if is_frame(batch):
        batch = with_labels(batch)
    if isinstance(batch, Mapping):
        return {name: np.array(as_array(rows)) for name, rows in batch.items()}
    if isinstance(batch, list | tuple) and batch and not isinstance(batch[0], list | float | int):
        if len(batch) > 2:
            raise ValueError("a batch must be x or (x, y); give several inputs as a dict by name")
        return tuple(map(arrays_of, batch)) if len(batch) == 2 else arrays_of(batch[0])
    # A generator may fill the same buffer again.
    return np.array(as_array(batch))


def byte_count(batch: Any) -> int:
    if isinstance(batch, dict | tuple):
        return sum(map(byte_count, batch.values() if isinstance(batch, dict) else batch))
    return int(batch.nbytes)


def concatenated(batches: list[Any]) -> Any:
    import numpy as np

    def form(batch: Any) -> object:
        if isinstance(batch, dict | tuple):
            return set(batch) if isinstance(batch, dict) else "pair"
        # Pixels among other numbers would lose their meaning.
        return batch.shape[1:], batch.dtype == np.uint8

    first = batches[0]
    if any(form(batch) != form(first) for batch in batches):
        raise ValueError("the batches differ in their names, types or shapes; make them alike")
    if isinstance(first, dict):
        return {name: concatenated([batch[name] for batch in batches]) for name in first}
    if isinstance(first, tuple):
        return tuple(concatenated(list(parts)) for parts in zip(*batches, strict=True))
    if first.ndim == 0:
        raise ValueError("the iterable gives single rows; give batches, as a DataLoader does")
    return np.concatenate(batches)
