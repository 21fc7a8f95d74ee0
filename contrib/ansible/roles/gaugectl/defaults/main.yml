---
# gaugectl_bus and gaugectl_settings have no default; meta/argument_specs.yml describes them all.
gaugectl_binary: gaugectl
gaugectl_chip: ""
gaugectl_keys: ""
gaugectl_options: []
