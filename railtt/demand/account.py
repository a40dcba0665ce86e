"""The reconciliation of a demand file's total with the passengers in the scenario."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

Step = Literal["file", "filtered", "averaged", "scaled", "set aside", "rides"]


class AccountEntry(NamedTuple):
    """One entry of a passenger account.

    Attributes
    ----------
    step, what
        The processing step, and a description of the affected passengers.
    passengers
        The file's total, a signed adjustment, or in the last entry the sum of all the others.
    direction
        0 for outbound and 1 for return. Each direction has a separate account.
    """

    step: Step
    what: str
    passengers: float
    direction: int = 0


class PassengerAccount:
    """Accumulates account entries and user-facing notes while a demand file is parsed."""

    def __init__(self) -> None:
        self._amounts: dict[tuple[Step, str], float] = defaultdict(float)
        self.notes: list[str] = []

    @property
    def entries(self) -> tuple[AccountEntry, ...]:
        """The non-zero entries, sorted by step."""
        entries = [AccountEntry(*key, amount) for key, amount in self._amounts.items() if amount]
        return tuple(sorted(entries, key=lambda entry: get_args(Step).index(entry.step)))

    def add_entry(self, step: Step, description: str, passengers: float) -> None:
        """Add the signed amount ``passengers`` to the entry with this step and description."""
        self._amounts[step, description] += float(passengers)

    def add_note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def record_total(self, passengers: float) -> None:
        self.add_entry("file", "in the file", passengers)

    def record_exclusion(
        self, description: str, passengers: float, advice: str = "", *, step: Step = "set aside"
    ) -> None:
        """Subtract ``passengers`` and add a matching note."""
        self.add_entry(step, description, -passengers)
        self.record_subtotal(passengers, f"{description}. {advice}".strip(), prefix="Excluded: ")

    def record_subtotal(self, passengers: float, text: str, *, prefix: str = "") -> None:
        """Add a note about ``passengers``, unless the amount is negligible."""
        if passengers >= 0.05:
            passengers_text = f"{passengers:,.0f}" if passengers >= 10 else f"{passengers:.2g}"
            self.add_note(f"{prefix}{passengers_text} passengers {text}")

    def record_average(self, passengers: float, days: Sequence[str]) -> None:
        """Record the conversion of a total over ``days`` to a daily mean."""
        daily_mean = passengers / len(days)
        self.add_entry(
            "averaged", f"by taking the mean of {len(days)} days", daily_mean - passengers
        )

    def record_scaling(self, passengers: float, factor: float) -> None:
        """Record the multiplication of ``passengers`` by ``factor``."""
        self.add_entry("scaled", f"by multiplying by {factor:.4g}", passengers * (factor - 1))
        if factor != 1:
            self.add_note(f"Every count is multiplied by {factor:.4g}.")
