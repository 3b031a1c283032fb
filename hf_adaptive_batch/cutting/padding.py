"""How the user's collator pads, as read from its own batches."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

IGNORED = -100
Facts = Mapping[str, float | str]


@dataclass(frozen=True)
class Padding:
    """An axis goes by the name of its mask. A collator that is given one text at a time never shows its values."""

    facts: dict[str, float | str] = field(default_factory=dict)
    token_id: int = 0  # the tokenizer's or the model's own padding token

    def value(self, name: str) -> float:
        if not self.is_guess(name):
            return self.facts[value_fact(name)]  # type: ignore[return-value]
        if "label" in name:
            return IGNORED
        return self.token_id if name.endswith("input_ids") else 0

    def is_guess(self, name: str) -> bool:
        return value_fact(name) not in self.facts

    def is_left(self, axis: str) -> bool:
        return self.facts.get(side_fact(axis)) == "left"

    def multiple(self, axis: str) -> int:
        """What every width so far is a multiple of. Keeping to it keeps the effect of `pad_to_multiple_of`."""
        return int(self.facts.get(multiple_fact(axis), 1))

    def learn(self, facts: Facts) -> bool:
        """Returns whether anything was new."""
        before = dict(self.facts)
        for name, fact in facts.items():
            known = self.facts.setdefault(name, fact)
            if name.startswith(multiple_fact("")):
                self.facts[name] = math.gcd(int(known), int(fact))
        return self.facts != before


def value_fact(name: str) -> str:
    return f"value:{name}"


def side_fact(axis: str) -> str:
    return f"side:{axis}"


def multiple_fact(axis: str) -> str:
    return f"multiple:{axis}"
