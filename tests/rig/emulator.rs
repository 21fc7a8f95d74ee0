//! Plugs a simulated chip, behind an emulated bridge, into the running Linux kernel.
//!
//! `emulator BRIDGE CHIP[,OPTION...] [stretch]` serves until it is killed, which unplugs it. It is
//! meant for the guest of `.ci/kernel-rig`. The bridges share no code with gaugectl's adapters,
//! and panic at anything that would harm or hang a real one.

#[cfg(target_os = "linux")]
#[path = "kernel/mod.rs"]
mod kernel;

fn main() -> anyhow::Result<()> {
    #[cfg(target_os = "linux")]
    kernel::serve(&std::env::args().skip(1).collect::<Vec<_>>())?;
    Ok(())
}
