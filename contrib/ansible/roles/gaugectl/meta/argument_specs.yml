---
argument_specs:
  main:
    short_description: Make a battery chip match a settings file
    options:
      gaugectl_bus:
        description: The adapter on the host, as for --bus.
        type: str
        required: true
      gaugectl_settings:
        description: A settings file, export or image on the controller.
        type: path
        required: true
      gaugectl_chip:
        description: The chip to expect, where the file does not name it.
        type: str
      gaugectl_keys:
        description: >-
          For sealed packs, a key file on the controller, which may be encrypted with ansible-vault,
          or "default" for TI's factory keys.
        type: str
      gaugectl_options:
        description: More arguments for `gaugectl apply`, one word an element.
        type: list
        elements: str
      gaugectl_binary:
        description: The gaugectl that is installed on the host.
        type: str
