"""Reading a folder's event files as TensorBoard does."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def events(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "histograms": 0}).Reload()


def scalars(folder):
    """Each curve, as a dictionary of its values by step."""
    found = events(folder)
    return {tag: {point.step: point.value for point in found.Scalars(tag)} for tag in found.Tags()["scalars"]}
