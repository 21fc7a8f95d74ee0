---
# Check mode needs the files on the host too. They are removed again, so they count as no change.
- name: Make a private folder
  ansible.builtin.tempfile:
    state: directory
    prefix: gaugectl.
  register: gaugectl_folder
  check_mode: false
  changed_when: false

- name: Configure the pack
  vars:
    # The name is kept, since the format follows the extension.
    gaugectl_settings_copy: "{{ gaugectl_folder.path }}/{{ gaugectl_settings | basename }}"
    gaugectl_keys_copy: "{{ gaugectl_folder.path }}/.keys.toml"
  block:
    - name: Copy the settings
      ansible.builtin.copy:
        src: "{{ gaugectl_settings }}"
        dest: "{{ gaugectl_settings_copy }}"
        mode: "0600"
      check_mode: false
      changed_when: false
      diff: false

    - name: Copy the keys
      ansible.builtin.copy:
        src: "{{ gaugectl_keys }}"
        dest: "{{ gaugectl_keys_copy }}"
        mode: "0600"
      when: gaugectl_keys not in ["", "default"]
      check_mode: false
      changed_when: false
      diff: false
      no_log: true

    - name: Apply the settings
      ansible.builtin.command:
        argv: >-
          {{ [gaugectl_binary, "apply", gaugectl_settings_copy, "--json", "--bus", gaugectl_bus]
             + (["--chip", gaugectl_chip] if gaugectl_chip else [])
             + (["--keys", "default" if gaugectl_keys == "default" else gaugectl_keys_copy] if gaugectl_keys else [])
             + (["--dry-run"] if ansible_check_mode else [])
             + gaugectl_options }}
      register: gaugectl_apply
      check_mode: false
      # Exit 6 is the one failure after which the chip may have changed.
      changed_when: >-
        gaugectl_apply.rc == 6 or (gaugectl_apply.rc == 0 and (gaugectl_apply.stdout | from_json).changed)
      # With `--include secret`, the report holds keys.
      no_log: "{{ 'secret' in gaugectl_options | join(' ') | lower }}"

  always:
    - name: Remove the private folder
      ansible.builtin.file:
        path: "{{ gaugectl_folder.path }}"
        state: absent
      check_mode: false
      changed_when: false
