"""Run the chosen sections, and print their tables as Markdown."""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

from speed import (
    choice,
    cluster,
    factors,
    images,
    large,
    layers,
    links,
    network_model,
    parts,
    peers,
    scale,
    sides,
)

with tempfile.TemporaryDirectory() as folder:
    scratch = Path(folder)
    sections = {
        "field": lambda: peers.field(scratch, args.field, args.plot),
        "large": lambda: large.against_peers(scratch),
        "factors": lambda: factors.networks(scratch, args.field),
        "grids": factors.grids,
        "check": lambda: factors.cost_of_checking(scratch, args.field),
        "networks": lambda: factors.free_networks(scratch),
        "choice": choice.preconditioners,
        "update": lambda: choice.updates(args.field),
        "links": lambda: links.round_trips(scratch),
        "layers": lambda: layers.all_of_them(args.field),
        "sides": lambda: sides.many(args.field),
        "views": lambda: images.held_out_views(args.field, args.plot),
        "matrices": lambda: peers.matrices(scratch, args.matrices),
        "peers": lambda: peers.workloads(scratch),
        "noise": images.noise_level,
        "sweeps": parts.sweeps,
        "iterations": parts.iterations,
        "messages": parts.messages,
        "start": parts.start_up,
        "leaves": scale.leaves,
        "tenfold": scale.tenfold,
        "memory": lambda: cluster.memory(scratch),
        "model": lambda: cluster.model(scratch),
        "network-model": network_model.model,
    }
    needs = dict.fromkeys(
        ("field", "factors", "check", "layers", "sides", "views", "update"), "field"
    )
    needs["matrices"] = "matrices"
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)} (default: all)")
    parser.add_argument("--field", type=Path, metavar="FOLDER", help="of measured problems")
    parser.add_argument("--matrices", type=Path, metavar="FOLDER", help="of .mtx files")
    parser.add_argument("--plot", metavar="FILE", help="draw the section field or views")
    args = parser.parse_args()
    possible = [name for name in sections if name not in needs or getattr(args, needs[name])]
    for name in set(args.sections) - set(possible):
        parser.error(f"{name} needs --{needs[name]}" if name in needs else f"no section {name!r}")
    for name in args.sections or possible:
        sections[name]()
