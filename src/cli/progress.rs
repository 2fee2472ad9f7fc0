//! Progress on standard error: a bar on a terminal, and a plain line now and then elsewhere.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

pub struct Progress {
    bar: Option<ProgressBar>,
    total: Option<u64>,
    due: Instant,
}

impl Progress {
    /// Creates a progress display that counts up to `total` units of work, if that is known. Work that ends
    /// within half a second shows nothing.
    pub fn new(total: Option<u64>) -> Self {
        // Show no bar when info logging is on, because the bar and the log lines would overwrite each other.
        let bar = (io::stderr().is_terminal() && !log::log_enabled!(log::Level::Info)).then(|| {
            let template =
                if total.is_some() { "{bar:30} {percent:>3}% {msg}, {eta} left" } else { "{spinner} {msg}" };
            let style = ProgressStyle::with_template(template).expect("the template is valid");
            ProgressBar::with_draw_target(total, ProgressDrawTarget::stderr())
                .with_style(style)
                .with_finish(ProgressFinish::AndClear)
        });
        let wait = Duration::from_millis(if bar.is_some() { 500 } else { 5000 });
        Self { bar, total, due: Instant::now() + wait }
    }

    /// Shows the progress after `done` units of work. The display is rate-limited, so this is cheap to call
    /// often.
    pub fn update(&mut self, done: u64, message: impl FnOnce() -> String) {
        let now = Instant::now();
        if now < self.due {
            return;
        }
        self.due = now + Duration::from_millis(if self.bar.is_some() { 100 } else { 5000 });
        if let Some(bar) = &self.bar {
            bar.set_position(done);
            bar.set_message(message());
        } else {
            let share = self.total.map_or(String::new(), |total| {
                format!("{:.0}%: ", 100.0 * done as f64 / total.max(1) as f64)
            });
            // Ignore write errors: failing to show progress must not stop the job.
            let _ = writeln!(io::stderr(), "{share}{}", message());
        }
    }
}
