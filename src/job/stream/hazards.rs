//! The hazards of a stream that does more than write whole settings.

use super::review::Review;
use crate::device::{Act, Device};
use crate::effects::Effects;
use crate::error::Result;
use crate::formats::flashstream::Action;
use crate::profile::{Address, Flag, Span};

/// Judges the settings and the commands that the stream's lines show, up to ROM mode.
pub fn check(device: &mut Device, review: &Review, effects: &Effects) -> Result<()> {
    let profile = device.profile.clone();
    let written = review.memory_written(&profile);
    let mut act = Act::named("this stream");
    act.add_settings(device, &written);
    let mut toggled: Vec<(&Flag, bool)> = Vec::new();
    for line in review.lines_to_firmware() {
        let code = profile.command_code_in(line);
        let code = code.filter(|_| matches!(line.action, Action::Write(_)));
        let mut commands = profile.commands.iter();
        let Some(command) = code.and_then(|code| commands.find(|c| c.runs_on(code))) else {
            continue;
        };
        let flag = match (&command.toggles, &command.sets, &command.clears) {
            (Some(flag), ..) => {
                let mut earlier = toggled.iter().rev();
                let was_on = match earlier.find(|(other, _)| *other == flag) {
                    Some(&(_, on)) => on,
                    // The stream may open the chip itself. Until then a flag counts as clear.
                    None => device.security() >= flag.register.needs && device.flag(flag)?,
                };
                toggled.push((flag, !was_on));
                Some((flag, !was_on))
            }
            (_, Some(flag), _) => Some((flag, true)),
            (.., flag) => flag.as_ref().map(|flag| (flag, false)),
        };
        // A subcommand's data is sent in the same way as a setting, with its code as the address.
        let size = command.data.map_or(0, |ty| ty.size());
        let data = written.get(Span::new(Address(command.code), size));
        act.add_command(device, command, &data.unwrap_or_default(), flag)?;
    }
    device.check_hazards(&act, effects)
}
