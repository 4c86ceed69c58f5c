"""Finding pretrained weights."""

from importlib import resources

from rulnet.errors import RulnetError
from rulnet.models.fleetnet.network import Network
from rulnet.storage.checkpoint import read_checkpoint

SHIPPED = "shipped"
_PREFIX = "network."


def load_weights(network: Network, source: str) -> None:
    """Give `network` the shipped weights, or those of the fleetnet checkpoint at the path `source`."""
    if source == SHIPPED:
        source = str(resources.files("rulnet.checkpoints") / "fleetnet.ckpt")
    state = read_checkpoint(source).state
    weights = {key.removeprefix(_PREFIX): value for key, value in state.items() if key.startswith(_PREFIX)}
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise RulnetError(
            f"{source} holds no weights for this fleetnet. Set model.weights to {SHIPPED}, or to the model.ckpt that "
            "`rulnet train experiment=pretrain` writes."
        ) from error
