//! The person at the terminal, if there is one: questions, progress and Ctrl-C.

use std::io::{IsTerminal, Write, stderr, stdin};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use crate::device::{Progress, Watch};

/// Whether a question can be put and answered.
pub fn is_attended() -> bool {
    stdin().is_terminal() && stderr().is_terminal()
}

/// Says what is to be typed, where somebody is there to type it.
pub fn prompt(text: &str) {
    if is_attended() {
        let _ = write!(stderr(), "{text} ");
    }
}

/// Puts a question and gives the line typed; `None` at the end of input.
pub fn ask(question: &str) -> Option<String> {
    let _ = write!(stderr(), "{question} ");
    let mut line = String::new();
    stdin()
        .read_line(&mut line)
        .ok()
        .filter(|&read| read > 0)
        .map(|_| line.trim().to_owned())
}

/// Asks before something that cannot be undone.
pub fn confirm(act: &str) -> bool {
    agrees(&(super::table::wrap("confirm: ", act) + "\n"))
}

/// Shows whole lines, and asks whether to go ahead.
pub fn agrees(lines: &str) -> bool {
    ask(&format!("{lines}Go ahead? [y/N]"))
        .is_some_and(|answer| ["y", "yes"].contains(&answer.to_lowercase().as_str()))
}

/// Hears Ctrl-C and its kin, so that work can stop at a safe point, and shows a bar on a terminal.
pub fn watch() -> Watch {
    let interrupt = Arc::new(AtomicBool::new(false));
    #[cfg(unix)]
    let signals = [
        signal_hook::consts::SIGINT,
        signal_hook::consts::SIGTERM,
        signal_hook::consts::SIGHUP,
    ];
    #[cfg(not(unix))]
    let signals = [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM];
    for signal in signals {
        // Without a handler the signal kills the process, which `restore` also recovers from.
        let _ = signal_hook::flag::register(signal, interrupt.clone());
    }
    crate::bus::attend_waits(interrupt.clone(), super::output::warn);
    Watch::new(
        interrupt,
        stderr()
            .is_terminal()
            .then(|| Arc::new(Bar::default()) as Arc<dyn Progress>),
    )
}

/// A bar that appears only once the work has proved to be long.
#[derive(Default)]
struct Bar(Mutex<Option<(Instant, Option<ProgressBar>)>>);

impl Progress for Bar {
    fn step(&self, activity: &str, done: usize, total: usize) {
        let Ok(mut state) = self.0.lock() else { return };
        let (start, bar) = state.get_or_insert_with(|| (Instant::now(), None));
        if start.elapsed() > Duration::from_millis(200) {
            let style = || {
                ProgressStyle::with_template("{msg:8} [{bar:50}] {percent:>3}%")
                    .unwrap_or(ProgressStyle::default_bar())
                    .progress_chars("=> ")
            };
            let bar = bar.get_or_insert_with(|| ProgressBar::new(0).with_style(style()));
            bar.set_length(total as u64);
            bar.set_message(activity.to_owned());
            bar.set_position(done as u64);
        }
    }

    fn done(&self) {
        if let Some((_, Some(bar))) = self.0.lock().ok().and_then(|mut state| state.take()) {
            bar.finish_and_clear();
        }
    }
}
