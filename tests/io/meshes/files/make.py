"""Write the meshes in this folder. Needs the gmsh package: ``python make.py [FOLDER]``."""

import sys
from contextlib import chdir
from pathlib import Path

import gmsh

FORMATS = {
    "22.msh": {"MshFileVersion": 2.2},
    "22b.msh": {"MshFileVersion": 2.2, "Binary": 1},
    "41.msh": {"MshFileVersion": 4.1},
    "41b.msh": {"MshFileVersion": 4.1, "Binary": 1},
    "41all.msh": {"MshFileVersion": 4.1, "SaveAll": 1, "SaveParametric": 1},
    "41cut.msh": {"MshFileVersion": 4.1},
    "text.vtk": {},
    "binary.vtk": {"Binary": 1},
    "gmsh.inp": {"SaveGroupsOfNodes": 1},
    "gmsh.mesh": {"SaveElementTagType": 2},
}


def plate():
    """The unit square in quadrilaterals, and on its right a quarter disk in triangles."""
    geo, group = gmsh.model.geo, gmsh.model.addPhysicalGroup
    a, b, c, d, e = (
        geo.addPoint(x, y, 0, 0.6) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0)]
    )
    geo.addPoint(5, 5, 0)
    bottom, seam, top, left = (geo.addLine(*ends) for ends in [(a, b), (b, c), (c, d), (d, a)])
    foot, arc = geo.addLine(b, e), geo.addCircleArc(e, b, c)
    square = geo.addPlaneSurface([geo.addCurveLoop([bottom, seam, top, left])])
    clockwise = geo.addPlaneSurface([geo.addCurveLoop([seam, -arc, -foot])])
    for curve in (bottom, seam, top, left):
        geo.mesh.setTransfiniteCurve(curve, 3)
    geo.mesh.setTransfiniteCurve(arc, 5)
    geo.mesh.setTransfiniteSurface(square)
    geo.mesh.setRecombine(2, square)
    geo.synchronize()
    group(0, [a], 1, "corner")
    group(1, [bottom, foot], 1, "lower edge")
    group(1, [arc], 2, "côté")
    group(1, [seam], 3, "seam")
    group(1, [left], 4, "steel")
    group(1, [left, top], 7)
    group(2, [square], 1, "steel")
    group(2, [clockwise], 2, "Größe 2")
    group(2, [square, clockwise], 7)


def block(base_quads, layers_recombined):
    """A trapezium of area 3/2, extruded to height 2."""
    geo, group = gmsh.model.geo, gmsh.model.addPhysicalGroup
    corners = [geo.addPoint(x, y, 0) for x, y in [(0, 0), (2, 0), (1, 1), (0, 1)]]
    sides = [geo.addLine(corners[i - 1], corners[i]) for i in range(4)]
    base = geo.addPlaneSurface([geo.addCurveLoop(sides)])
    for side in sides:
        geo.mesh.setTransfiniteCurve(side, 2)
    geo.mesh.setTransfiniteSurface(base)
    if base_quads:
        geo.mesh.setRecombine(2, base)
    top, body, wall, *_ = geo.extrude([(2, base)], 0, 0, 2, [2], recombine=layers_recombined)
    geo.synchronize()
    group(2, [top[1]], 1, "top")
    group(2, [wall[1]], 2, "wall")
    group(3, [body[1]], 1, "body")


def rod():
    """The interval from 0 to 3."""
    geo, group = gmsh.model.geo, gmsh.model.addPhysicalGroup
    start, end = geo.addPoint(0, 0, 0, 1), geo.addPoint(3, 0, 0, 1)
    line = geo.addLine(start, end)
    geo.synchronize()
    group(0, [end], 1, "tip")
    group(1, [line], 1, "rod")


FEW = ["41.msh", "gmsh.inp"]
#: Geometry, order, whether cells of order 2 lack their inner nodes, and formats.
#: Gmsh 4.15 crashes when it writes the plate in Medit's format, and leaves wedges out of it.
MESHES = {
    "plate1": (plate, 1, False, [ending for ending in FORMATS if ending != "gmsh.mesh"]),
    "plate2": (plate, 2, False, ["22.msh", "41b.msh", "text.vtk", "gmsh.inp"]),
    "plate8": (plate, 2, True, FEW),
    "plate3": (plate, 3, False, ["41.msh"]),
    "tet4": (lambda: block(False, False), 1, False, ["22.msh"]),
    "tet10": (lambda: block(False, False), 2, False, [*FEW, "text.vtk", "gmsh.mesh"]),
    "hex8": (lambda: block(True, True), 1, False, [*FEW, "gmsh.mesh"]),
    "hex20": (lambda: block(True, True), 2, True, FEW),
    "hex27": (lambda: block(True, True), 2, False, [*FEW, "text.vtk"]),
    "wedge6": (lambda: block(False, True), 1, False, [*FEW, "text.vtk"]),
    "rod3": (rod, 2, False, FEW),
}


def write(folder, name, ending):
    geometry, order, incomplete, _ = MESHES[name]
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    options = {"ElementOrder": order, "SecondOrderIncomplete": incomplete, **FORMATS[ending]}
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    geometry()
    gmsh.model.mesh.generate(3)
    if ending == "41cut.msh":
        gmsh.model.mesh.partition(3)
    elif ending.startswith("41"):
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 1000 - 7 * tags)
    # Gmsh writes the path into some headers.
    with chdir(folder):
        gmsh.write(f"{name}-{ending}")
    gmsh.finalize()


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent
    for mesh, (*_, endings) in MESHES.items():
        for ending in endings:
            write(target, mesh, ending)
