//! Settings beside a chip, a chip as shipped or other settings: what differs, and writing that.

use std::path::PathBuf;

use super::target::{Selection, Skipped, Target, check_same_resistor};
use super::{calibrated_gain, free_data, learned, lint, overrides};
use crate::device::change::{self, Change};

use crate::device::{Device, Plan};
use crate::effects::{Effects, Warnings};
use crate::error::{Error, Result};
use crate::formats::Settings;
use crate::profile::{Kind, Memory, Profile, Security, Type};

/// How a chip differs, or differed, from a file.
#[derive(Debug, Clone, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Report {
    /// From what the chip held to what the file wants.
    pub changes: Vec<Change>,
    /// Where the old values went, if anything was written.
    #[serde(skip)]
    pub backup: Option<PathBuf>,
    /// How many parameters were compared.
    pub(crate) compared: usize,
    pub(crate) skipped: Vec<Skipped>,
    /// The sense resistor in mOhm, where it is known.
    #[serde(skip)]
    pub(crate) shunt: Option<f64>,
    /// How many bytes a restore changed that lie in no parameter.
    #[serde(skip)]
    pub(crate) unnamed_bytes: usize,
}

impl Report {
    pub(crate) fn of(
        profile: &Profile,
        plan: &Plan,
        selection: &Selection,
        skipped: Vec<Skipped>,
    ) -> Self {
        let gain = profile.roles.current_gain.as_ref();
        Self {
            changes: plan.changes(profile, selection.include.contains(&Kind::Secret)),
            backup: None,
            unnamed_bytes: 0,
            compared: profile
                .placed()
                .filter(|&(_, span)| plan.wanted.get(span).is_some())
                .count(),
            skipped,
            shunt: gain.and_then(|gain| {
                gain.value(&plan.wanted)
                    .or_else(|| gain.value(&plan.held))?
                    .to("mOhm")
            }),
        }
    }
}

/// A file resolved against a chip.
pub struct Prepared {
    pub plan: Plan,
    pub skipped: Vec<Skipped>,
    /// Why the file should not be written, though it may be compared.
    pub other_resistor: Option<Error>,
}

/// Checks the whole file, reads what it names, and works out the bytes.
pub fn prepare(
    device: &mut Device,
    settings: &Settings,
    selection: &Selection,
) -> Result<Prepared> {
    let profile = device.profile.clone();
    let mut target = Target::new(&profile, settings, selection);
    target.precheck(&device.warnings)?;
    let firmware = device.answer.firmware;
    // Names carry over between the versions that one profile holds for.
    if let Some(made_for) = settings.firmware.filter(|&v| {
        v != firmware
            && !(profile.chip.firmware.contains(&v) && profile.chip.firmware.contains(&firmware))
    }) {
        device.warn(format!(
            "{} was made for firmware {made_for}, and this chip has {firmware}",
            settings.origin
        ));
    }
    let gain = target.skipped_gain(selection);
    let mut spans = target.spans();
    spans.extend(overrides::spans(&profile, &spans));
    spans.extend(gain.and_then(|entry| entry.item.parameter.span()));
    let mut held = device.read(spans)?;
    learned::leave_alone(device, settings, selection, &mut target, &mut held)?;
    free_data::warn_if_skipped(device, settings, selection, &mut held)?;
    let wanted = target.resolve(&held, &device.warnings)?;
    let mut for_rules = lint::spans(&profile, &held, &wanted);
    if device.security() == Security::FullAccess && !wanted.differing_from(&held).is_empty() {
        // A write saves these first, and one pass over them takes fewer transfers than two.
        let is_unread = for_rules.iter().any(|&span| held.get(span).is_none());
        for_rules.extend(device.lost_on_reset().into_iter().filter(|_| is_unread));
    }
    device.read_missing(&mut held, for_rules)?;
    device.warnings.extend(lint::contradictions(
        &profile,
        &held,
        &wanted,
        settings.whole_chip,
    ));
    let other_resistor = gain.and_then(|entry| check_same_resistor(entry, &held).err());
    (device.warnings).extend(overrides::void_thresholds(&profile, &held, &wanted));
    let mut plan = Plan { held, wanted };
    learned::keep_gauging_enabled(device, settings, selection, &mut plan);
    Ok(Prepared {
        plan,
        skipped: target.skipped,
        other_resistor,
    })
}

/// Makes the chip match, writing only what differs.
pub fn apply(
    device: &mut Device,
    settings: &Settings,
    selection: &Selection,
    effects: &Effects,
) -> Result<Report> {
    let Prepared {
        mut plan,
        mut skipped,
        other_resistor,
    } = prepare(device, settings, selection)?;
    other_resistor.map_or(Ok(()), Err)?;
    // This is checked even if nothing differs, because the chip may be another part than assumed.
    device.check_writable_part(effects.unconfirmed)?;
    (device.warnings).extend(calibrated_gain::advice(&device.profile, settings, &plan));
    (device.warnings).extend(learned::gauging_disabled(&device.profile, &plan));
    let written = plan.commit(device, effects)?;
    if effects.is_dry_run() {
        skipped.extend(plan.skip_hidden_values(device)?);
    }
    if written.is_none() {
        device.warn_of_unfinished_write()?;
    }
    Ok(Report {
        backup: written.map(|w| w.backup),
        ..Report::of(&device.profile, &plan, selection, skipped)
    })
}

/// How the chip differs from the file.
pub fn compare(device: &mut Device, settings: &Settings, selection: &Selection) -> Result<Report> {
    let Prepared {
        mut plan,
        mut skipped,
        other_resistor,
    } = prepare(device, settings, selection)?;
    device
        .warnings
        .extend(other_resistor.map(|error| error.message));
    if plan.wanted.is_empty() {
        let message = format!(
            "every value in {} is skipped, so nothing was compared",
            settings.origin
        );
        return Err(Error::usage(message)
            .hint("`gaugectl check` lists what is skipped, and --include KIND takes a kind in"));
    }
    calibrated_gain::accept_burnt(device, &mut plan);
    (device.warnings).extend(calibrated_gain::advice(&device.profile, settings, &plan));
    skipped.extend(plan.skip_hidden_values(device)?);
    device.warn_of_unfinished_write()?;
    Ok(Report::of(&device.profile, &plan, selection, skipped))
}

/// What a file would change on a chip as shipped, with every mistake and contradiction in it.
pub fn check(
    profile: &Profile,
    settings: &Settings,
    selection: &Selection,
    warnings: &Warnings,
) -> Result<Report> {
    let held = profile.factory_memory();
    let target = Target::new(profile, settings, selection);
    let wanted = target.resolve(&held, warnings);
    // A skipped value is never an error, but it is one as soon as somebody includes its kind.
    let left_out: Vec<Kind> = Kind::ALL
        .into_iter()
        .filter(|&kind| !selection.takes(kind, settings.whole_chip))
        .collect();
    let rest = Selection {
        skip: Kind::ALL
            .into_iter()
            .filter(|kind| !left_out.contains(kind))
            .collect(),
        include: left_out,
    };
    let values = Settings {
        problems: Vec::new(),
        warnings: Vec::new(),
        shunt: None,
        ..settings.clone()
    };
    let skipped = Target::new(profile, &values, &rest).resolve(&held, &Warnings::default());
    let mistakes = match skipped {
        Ok(skipped) => lint::gains::warning(profile, &skipped).unwrap_or_default(),
        Err(error) => error.message,
    };
    let lines = mistakes.lines();
    warnings.extend(lines.map(|line| format!("{line} (skipped unless its kind is included)")));
    let plan = Plan {
        wanted: wanted?,
        held,
    };
    warnings.extend(lint::contradictions(
        profile,
        &plan.held,
        &plan.wanted,
        settings.whole_chip,
    ));
    warnings.extend(overrides::void_thresholds(
        profile,
        &plan.held,
        &plan.wanted,
    ));
    Ok(Report::of(profile, &plan, selection, target.skipped))
}

/// How two files differ, each as applied to a chip as shipped.
pub fn compare_files(
    profile: &Profile,
    files: [&Settings; 2],
    selection: &Selection,
    warnings: &Warnings,
) -> Result<Report> {
    let factory = profile.factory_memory();
    let [first, second] = files.map(|settings| Target::new(profile, settings, selection));
    let mut from = factory.clone();
    let mut to = factory.clone();
    let exact = |settings| {
        let target = Target::new(profile, settings, selection).with_exact_shunt();
        target.resolve(&factory, warnings)
    };
    let named = [exact(files[0])?, exact(files[1])?];
    from.overlay(&named[0]);
    to.overlay(&named[1]);
    // One file may hold a rounded float. It counts as equal if the other file's rounds to the same.
    // Likewise, a gain that is near the other file's `shunt` is equal to it.
    let again = [
        first.resolve(&to, &Warnings::default()),
        second.resolve(&from, &Warnings::default()),
    ]
    .map(Result::unwrap_or_default);
    let same_float = |&(parameter, span): &(&std::sync::Arc<crate::profile::Parameter>, _)| {
        parameter.format.ty == Type::Float
            && (again[0].get(span) == to.get(span) || again[1].get(span) == from.get(span))
    };
    let ignored = profile.placed().filter(|row| {
        same_float(row)
            || first
                .skipped
                .iter()
                .chain(&second.skipped)
                .any(|s| s.name == row.0.name)
    });
    let equal: Memory = from.only(ignored.map(|(_, span)| span));
    to.overlay(&equal);
    let changes = change::between(
        profile,
        &from,
        &to,
        selection.include.contains(&Kind::Secret),
    );
    let compared = profile
        .placed()
        .filter(|&(_, span)| named.iter().any(|memory| memory.get(span).is_some()))
        .count();
    Ok(Report {
        changes,
        compared,
        skipped: second.skipped,
        ..Report::default()
    })
}
