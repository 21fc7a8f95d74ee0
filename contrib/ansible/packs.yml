---
# ansible-playbook -i INVENTORY packs.yml -e gaugectl_settings=golden.toml [--check]
# The inventory gives each host in the group `packs` its gaugectl_bus.
- name: Keep the packs at their settings
  hosts: packs
  gather_facts: false
  roles:
    - gaugectl
