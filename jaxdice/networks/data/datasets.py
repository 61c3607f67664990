"""Data that ships with the package."""

import numpy as np

from jaxdice.networks.data.network import Network

_BUSINESS_PARTNERS = {
    "Barbadori": ("Castellani", "Ginori", "Medici", "Peruzzi"),
    "Bischeri": ("Guadagni", "Lamberteschi", "Peruzzi"),
    "Castellani": ("Lamberteschi", "Peruzzi"),
    "Ginori": ("Medici",),
    "Guadagni": ("Lamberteschi",),
    "Lamberteschi": ("Peruzzi",),
    "Medici": ("Pazzi", "Salviati", "Tornabuoni"),
}
_ISOLATES = ("Acciaiuoli", "Albizzi", "Pucci", "Ridolfi", "Strozzi")


def florentine_business() -> Network:
    """Business ties among 16 Florentine families of the fifteenth century.

    Collected by John Padgett; this subset is from Breiger & Pattison (1986).

    Examples:
        >>> jaxdice.florentine_business().describe()
        '16 nodes, 15 ties, 5 isolates, undirected'
    """
    ties = [(family, other) for family, others in _BUSINESS_PARTNERS.items() for other in others]
    families = sorted({*_ISOLATES, *(family for tie in ties for family in tie)})
    adjacency = np.zeros((len(families),) * 2, bool)
    for family, other in ties:
        adjacency[families.index(family), families.index(other)] = True
    return Network(adjacency | adjacency.T, False, tuple(families))
