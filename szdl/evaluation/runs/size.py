"""How many numbers a fitted model has learned."""

from szdl.models.base import Model


def parameter_count(model: Model) -> int | None:
    """A network's weights or a linear classifier's. Neighbours, kernels and trees have no such number."""
    if inner := getattr(model, "model", None):
        return parameter_count(inner) if isinstance(inner, Model) else None
    if network := getattr(model, "detector", None):
        return sum(parameter.numel() for parameter in network.parameters())
    classifier = getattr(model, "pipeline", [None])[-1]
    if hasattr(classifier, "coef_") and hasattr(classifier, "intercept_"):
        return int(classifier.coef_.size + classifier.intercept_.size)
    return None
