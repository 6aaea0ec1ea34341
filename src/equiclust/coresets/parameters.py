"""The tuned numbers of coresets."""

from dataclasses import dataclass, field

from equiclust._parameters import Parameters, fraction


@dataclass(frozen=True)
class CellParameters(Parameters):
    """How rows are thinned along rings and cut into cells, and how each cell's row is chosen."""

    pilot_rows: int = 2048  # The anchors are drawn from this many rows. They need only be rough.
    fewest_anchors: int = 8  # The anchors only start the cuts off, so a few will do.
    most_anchors: int = 32  # Each costs a distance for every row.
    load_bits: int = 6  # Within a ring, rows are sorted by their loads, to this many bits in all.
    # The pilot can miss a costly region, which must not flood the sample. So a block's draws by cost are limited to
    # `cost_draws_factor` times its draws by weight, plus `spare_cost_draws`.
    cost_draws_factor: float = 4.0
    spare_cost_draws: int = 16
    ring_share: float = fraction(0.25)  # The rings may take this part of the cells. Cuts go where the variance is.
    cached_rows: int = 2**16  # The cuts of this many rows stay within the cache.
    cached_values: int = 2**20  # So do those of this many rows × features.
    rows_per_cell: int = 4  # Even beyond the cache, each cell gets this many rows to choose from.
    unthinned_factor: float = 2.0  # Rows are thinned only beyond this many times `cut_at_once`, as that takes a pass.
    # How much an error in the first moment counts beside one in the second, in variances of the data along one axis.
    # In theory it is 4, for centres that are spread like the rows. A higher value keeps the chosen rows nearer to the
    # middle of their cells, which gave smaller errors.
    first_moment_weight: float = 50.0

    def cut_at_once(self, size: int, width: float) -> int:
        """How many rows are cut into `size` cells in one go: few enough for the cache, but several for each cell."""
        return max(int(min(self.cached_rows, self.cached_values // width)), self.rows_per_cell * size)


# Only for the defaults of the functions that other packages call.
DEFAULT_CELLS = CellParameters()


@dataclass(frozen=True)
class SummarySizes(Parameters):
    """The default size of a summary, and how a size is raised until the error is small enough."""

    fewest_rows: int = 3000  # The default size is the largest of this and the next two.
    rows_per_cluster: int = 100  # Fewer give noisy means.
    rows_per_class: int = 20  # Fewer cannot follow a class's shape.
    first_share: float = fraction(0.1)  # The first size that is tried for an error, as a part of the default.
    margin: float = fraction(0.6)  # The probes may find this part of the error asked for. Other centres will find more.
    decay: float = 0.8  # The error falls about as the size to the power −decay, on tables of 5 to 20 features.
    least_step: float = 1.2  # Each size is at least this many times the last.
    most_step: float = 4.0  # It is at most this many times the last, since each measurement is noisy.
    level_factor: int = 4  # A stream's levels hold this many times its size, so that they add little to its error.


@dataclass(frozen=True)
class Probing(Parameters):
    """The centres and prices on which an error is measured."""

    fitting_steps: int = 5  # Lloyd steps that fit centres to a sample. Most of their gain comes in the first few.
    probes: int = 48  # Enough to meet each kind of centres under each kind of prices several times.
    price_scales: tuple[float, ...] = (1.0, 0.0, 1.0)  # Taken in turn. At 0 every row goes to its nearest centre.


@dataclass(frozen=True)
class PaperSampling(Parameters):
    """What the paper's construction leaves open."""

    constant: float = 1.0  # The constant in the Θ of its sample size.
    pilot_rows: int = 8192  # Its anchors are drawn from a sample of at least this many rows.
    pilot_rows_per_cluster: int = 64  # That sample also has at least this many for each cluster.


@dataclass(frozen=True)
class CoresetParameters(Parameters):
    """Every tuned number of building, reducing and streaming."""

    cells: CellParameters = field(default_factory=CellParameters)
    sizes: SummarySizes = field(default_factory=SummarySizes)
    probing: Probing = field(default_factory=Probing)
    paper: PaperSampling = field(default_factory=PaperSampling)
