"""Finding pretrained weights."""

from importlib import resources

from rulnet.checkpoint import read_checkpoint
from rulnet.errors import RulnetError
from rulnet.models.fleetnet.network import Network

SHIPPED = "shipped"
_PREFIX = "network."


def load_weights(network: Network, source: str) -> None:
    """Give `network` the shipped weights, or those of the fleetnet checkpoint at the path `source`."""
    path = str(resources.files("rulnet.checkpoints") / "fleetnet.ckpt") if source == SHIPPED else source
    saved = read_checkpoint(path)
    weights = {key.removeprefix(_PREFIX): value for key, value in saved.state.items() if key.startswith(_PREFIX)}
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise RulnetError(
            f"{path} holds no weights for this fleetnet. Set model.weights to {SHIPPED}, or to the model.ckpt that "
            "`rulnet train experiment=pretrain` writes."
        ) from error
