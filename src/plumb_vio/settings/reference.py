"""Writes the reference page, docs/settings.md, to standard output."""

import json

from plumb_vio.settings.loading import entries

_INTRODUCTION = """\
# Settings

<!-- Written by `make docs` from src/plumb_vio/settings. -->

The defaults are meant for every rig. To change one, use `--set KEY=VALUE`, or a YAML file given as `--config FILE`
(`config:=FILE` for a launch file). `--set` wins over the file. The same keys are the nodes' ROS parameters.

```yaml
tracker:
  max_points: 150
smoother.delay: 0   # dotted keys work too, and so does a ROS parameter file
```

An unknown key is an error that offers the nearest one. `summary.json` records the settings of each run.
"""


def reference_page() -> str:
    lines, group = [_INTRODUCTION.rstrip()], None
    for entry in entries():
        if group != (group := entry.key.partition(".")[0]):
            lines += ["", f"## {group}", "", "| key | default | values | meaning |", "|---|---|---|---|"]
        lines.append(f"| `{entry.key}` | `{json.dumps(entry.default)}` | {entry.limits} | {entry.description} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(reference_page(), end="")
