"""One setting of each method for every target, chosen without a target image or label.

- τ follows the manual's advice, to start at the cost of a match that you would still believe. That is taken
  to be the median cost between two source images of one digit, under the first seed's warmed-up network,
  to one significant digit. On USPS it is 0.9.
- Partial transport moves half of the mass: it trusts no more than that most of the target has a partner.
- Balanced OT's loss has the weight 1, as every other method's has.
"""

import torch

from examples.data import Labelled
from examples.digits.training import Network

MASS, WEIGHT = 0.5, 1.0
IMAGES = 1000  # Enough for a median to one digit.


@torch.no_grad()
def believable_cost(network: Network, source: Labelled, feature_weight: float, label_weight: float) -> float:
    images, labels = (part.to(network.classifier.weight.device) for part in source.take(slice(IMAGES)))
    features, logits = network.eval()(images)
    cost = feature_weight * torch.cdist(features, features).square()
    cost -= label_weight * logits.log_softmax(1).T[labels]
    alike = (labels[:, None] == labels).fill_diagonal_(False)
    return float(f"{cost[alike].median():.1g}")
