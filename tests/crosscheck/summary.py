"""The counts that a run of the cross-check ends with."""

from collections import Counter, defaultdict


def summary(verdicts, per_system, are_sequences):
    systems = {verdict["seed"] // per_system for verdict in verdicts}
    kind = "sequences" if are_sequences else "studies"
    lines = [f"{len(verdicts)} {kind} on {len(systems)} networks"]
    if are_sequences:
        checked, sure = (sum(v["figures"][k] for v in verdicts) for k in ("checked", "confirmed"))
        lines.append(f"{checked} results, {sure} of them against an optimum known within 0.1%")
    for key in () if are_sequences else ("method", "path", "condition", "bound"):
        lines.append(f"{key}: {_counts(verdict[key] for verdict in verdicts)}")
    lines.append(f"features: {_counts(name for v in verdicts for name in v['features'])}")
    for who in ("product", "judge"):
        seconds = sum(verdict["figures"].get(f"{who}_cpu", 0) for verdict in verdicts)
        lines.append(f"CPU of the {who}: {seconds:.0f} s")
    failed = defaultdict(list)
    for verdict in verdicts:
        for check in verdict["findings"]:
            failed[check].append(verdict["seed"])
    lines += [f"FAILED {check}: {' '.join(map(str, sorted(s)))}" for check, s in failed.items()]
    return "\n".join(lines if failed else [*lines, "No findings."])


def _counts(values):
    return ", ".join(f"{value} {count}" for value, count in Counter(values).most_common())
