"""Render a field of a result in ParaView, under its coarse mesh; in 3D, a slice through both.

Usage: pvbatch scripts/render.py result.pvd [--field error] [--time 0.5] [--output picture.png]
"""

import argparse
from pathlib import Path
from xml.etree import ElementTree

from paraview import simple

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("result", type=Path, help="a .pvd file from write_vtk")
parser.add_argument("--field", default="solution")
parser.add_argument("--time", type=float, help="in a series; by default the last step")
parser.add_argument("--output", type=Path, help="by default <result>_<field>.png")
options = parser.parse_args()
if not options.result.is_file():
    parser.error(f"there is no file {options.result}")
collection = ElementTree.parse(options.result).getroot()
times = [float(step.get("timestep", 0)) for step in collection.iter("DataSet")]
time = times[-1] if options.time is None else min(times, key=lambda each: abs(each - options.time))


def load(path: Path) -> object:
    """Open a file, and cut a 3D mesh just beside the middle, where no faces are likely to lie."""
    source = simple.PVDReader(FileName=str(path))
    source.UpdatePipeline(time)
    *_, bottom, top = source.GetDataInformation().GetBounds()
    if top > bottom:
        source = simple.Slice(Input=source, Triangulatetheslice=False)
        source.Mergeduplicatedpointsintheslice = False  # It would smear out a jump.
        source.SliceType.Origin = (0, 0, bottom + 0.501 * (top - bottom))
        source.SliceType.Normal = (0, 0, 1)
        source.UpdatePipeline(time)
    return source


fields, view = load(options.result), simple.CreateRenderView()
places = {"POINTS": fields.PointData.keys(), "CELLS": fields.CellData.keys()}
place = next((place for place, names in places.items() if options.field in names), None)
if place is None:
    present = [name for names in places.values() for name in names if not name.startswith("vtk")]
    parser.error(f"--field must be one of {present}, got {options.field!r}")

simple.GetTimeKeeper().Time = view.ViewTime = time
display = simple.Show(fields, view)
simple.ColorBy(display, (place, options.field))
display.RescaleTransferFunctionToDataRange(False)
display.SetScalarBarVisibility(view, True)

overlay_name = collection.get("slod_overlay", f"{options.result.stem}_coarse.pvd")
overlay = options.result.with_name(overlay_name)
if overlay.is_file():
    lines = simple.Show(load(overlay), view, Representation="Wireframe")
    lines.ColorArrayName = ("POINTS", "")
    lines.AmbientColor = lines.DiffuseColor = (0, 0, 0)

view.InteractionMode, view.OrientationAxesVisibility, view.ViewSize = "2D", False, (1200, 900)
simple.ResetCamera(view)
picture = options.output or options.result.with_name(f"{options.result.stem}_{options.field}.png")
simple.SaveScreenshot(str(picture), view)
print(f"Wrote {picture}" + (f" for the time {time:g}" if len(times) > 1 else ""))
