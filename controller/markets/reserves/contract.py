"""The settings that a report depends on. They are saved in the journal, so that it needs nothing else."""

from dataclasses import dataclass

from controller.site.model import Site


@dataclass(frozen=True, slots=True)
class Contract:
    """The terms agreed with the BSP by which delivery is settled, and who owns each device."""

    timezone: str
    currency: str
    baseline: str
    tolerance: float
    metered: tuple[str, ...]
    failed_order_penalty: float
    unavailable_penalty: float
    owners: dict[str, str]
    """The member of each device that has one."""

    @classmethod
    def of(cls, site: Site) -> "Contract":
        rules = site.mfrr
        return cls(
            timezone=site.site.timezone.key,
            currency=site.site.currency,
            baseline=rules.baseline,
            tolerance=rules.tolerance,
            metered=tuple(rules.metered),
            failed_order_penalty=rules.penalty.failed_order,
            unavailable_penalty=rules.penalty.unavailable,
            owners={name: spec.member for name, spec in site.devices.items() if spec.member},
        )
