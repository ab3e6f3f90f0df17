"""Generator records, and files that hold them."""

import ntuple_kit as kit
import numpy as np
import pytest

from taupovm.processes.taus.channels import Channel

COUNT = 12
HEAD_ON = {"electron": [0, 0, 5.29, 5.29], "positron": [0, 0, -5.29, 5.29]}


def records(channel, columns=None, beams=HEAD_ON):
    """Lists of (PDG code, mother's index or None, momentum), with the clutter of a real generator."""
    columns = columns or kit.events(channel)
    for event in range(COUNT):
        record = [(11, None, beams["electron"]), (-11, None, beams["positron"])]
        record.append((23, 0, np.add(beams["electron"], beams["positron"])))
        for side, name in zip(Channel.named(channel).sides, ("taup", "taum"), strict=True):
            tau, code = kit.four(columns, name, 1.77693)[:, event], -15 * side.charge
            hadrons = [(h, kit.four(columns, h.name, h.mass)[:, event]) for h in side.products]
            total, at = sum(p for _, p in hadrons), len(record)
            record += [(code, 2, 1.001 * tau), (22, at, 0.001 * tau), (code, at, tau)]
            neutrinos = [(-16 * side.charge, tau - total)]
            if side.is_leptonic:
                own, other = kit.neutrinos_of((tau - total)[:, None])
                neutrinos = [(-16 * side.charge, other[:, 0]), (kit.neutrino_code(side), own[:, 0])]
            record += [*((pdg, at + 2, p) for pdg, p in neutrinos), (22, at + 2, 1e-4 * tau)]
            mother = at + 2
            if len(hadrons) > 1:
                record.append(({"rho": 213, "a1": 20213}[side.decay] * side.charge, mother, total))
                mother = len(record) - 1
            for hadron, momentum in reversed(hadrons):
                record.append((hadron.code, mother, momentum))
                if not hadron.charge:
                    record += [(22, len(record) - 1, momentum / 2)] * 2
        yield record


def write_hepmc(path, events, version="hepmc3", mev=False, weights=()):
    pyhepmc = pytest.importorskip("pyhepmc")
    with pyhepmc.open(path, "w", format=version) as file:
        for record in events:
            event = pyhepmc.GenEvent(pyhepmc.Units.MEV if mev else pyhepmc.Units.GEV, pyhepmc.Units.MM)
            mothers = sorted({mother for _, mother, _ in record} - {None})
            particles = [
                pyhepmc.GenParticle(
                    np.multiply(p, 1000 if mev else 1), code, 4 if i < 2 else 1 + (i in mothers)
                )
                for i, (code, _, p) in enumerate(record)
            ]
            for mother in mothers:
                vertex = pyhepmc.GenVertex()
                for incoming in (0, 1) if mother == 0 else (mother,):
                    vertex.add_particle_in(particles[incoming])
                for particle, (_, own, _) in zip(particles, record, strict=True):
                    if own == mother:
                        vertex.add_particle_out(particle)
                event.add_vertex(vertex)
            event.weights = list(weights)
            file.write(event)
    return path


def write_lhe(path, events, beams="11 -11", energy=5.29):
    lines = [
        '<LesHouchesEvents version="1.0">',
        "<init>",
        f"{beams} {energy} {energy} 0 0 0 0 -4 1",
        "1 0 1 1",
        "</init>",
    ]
    for number, record in enumerate(events):
        lines += ["<event>", f"{len(record)} 1 {number - 2.5} 10 0.007 0.1"]
        for code, mother, momentum, *status in record:
            first = 0 if mother is None else mother + 1
            role = status[0] if status else 1 if first else -1
            lines.append(f"{code} {role} {first} {first} 0 0 {' '.join(map(str, momentum))} 0 0 9")
        lines.append("</event>")
    path.write_text("\n".join([*lines, "</LesHouchesEvents>\n"]))
    return path
