"""The nine weights with which the paper's selection favours the centre and the cell downstream.

The paper's figure shows their squares.
"""

import numpy as np
from matplotlib.figure import Figure

import slod_fenicsx as slod

from _common import along_x, comm, create_parser, report

options = create_parser(__doc__).parse_args()
# The weights do not depend on the fine mesh.
problem, _ = slod.create_example("constant_2d", 16, {"full": 1024}.get(options.size, 64))
space = slod.create_space(problem, layers=1, selection="weighted", p_w=2)

centre = np.full(2, 8.5 / 16)
x, weights = along_x(space.patch_weights(centre))
offsets = np.rint(16 * (x[:, :2] - centre)).astype(int)
inside = np.abs(offsets).max(axis=1) <= 1
rows = [
    {"dx": dx, "dy": dy, "weight": weight, "square": weight**2}
    for (dx, dy), weight in zip(offsets[inside], weights[inside], strict=True)
]
report(options.output / "weights.csv", rows)

if comm.rank == 0:
    figure = Figure((5.2, 4.2), layout="constrained")
    panel = figure.add_subplot(xticks=(-1, 0, 1), yticks=(-1, 0, 1))
    grid = weights[inside].reshape(3, 3).T
    image = panel.imshow(grid, origin="lower", extent=(-1.5, 1.5, -1.5, 1.5), cmap="Blues", vmax=5)
    for row in rows:
        text = f"{row['weight']:.4f}\n({row['square']:.4f})"
        panel.text(row["dx"], row["dy"], text, ha="center", va="center")
    panel.set(xlabel="offset in x, in cells", ylabel="offset in y, in cells")
    panel.set_title("Weights (and squares), b = (cos 0.7, sin 0.7)")
    figure.colorbar(image, label="weight")
    figure.savefig(options.output / "weights.png", dpi=120)
