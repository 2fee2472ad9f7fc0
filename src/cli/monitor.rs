//! The display of a running job: a live view with `--monitor`, or else a progress bar.
//!
//! A separate thread draws the view from a snapshot, so the job never waits for the terminal.

mod screen;
mod shot;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Instant;

use clap::Args;

use super::interrupt;
use super::progress::Progress;
use super::terminal::{REFRESH, Terminal};
use crate::files::Output;
use crate::jobs::{self, Control, View};
use padsm_common::error::{Result, require};

#[derive(Args, Default)]
pub struct Watch {
    /// Show a live view on the terminal. q or Ctrl-C stops the run
    #[arg(long)]
    monitor: bool,
    /// Save the live view as it is at the end, as .svg
    #[arg(long, value_name = "FILE")]
    pub screenshot: Option<PathBuf>,
}

enum Display {
    Terminal(Terminal, Instant),
    Progress(Progress),
}

impl Watch {
    pub fn is_on(&self) -> bool {
        self.monitor || self.screenshot.is_some()
    }

    /// Runs a job with Ctrl-C handling, and shows its progress bar or live view. A cancelled job counts as
    /// unfinished.
    pub fn run<T>(&self, job: impl FnOnce(&mut Control) -> Result<T>) -> Result<T> {
        let cancel = interrupt::cancel()?;
        self.run_judged(job, |_| !cancel.is_cancelled())
    }

    /// Like [`run`](Self::run), but `is_finished` decides from the result whether the job finished. An
    /// unfinished job's screenshot is named `.partial`.
    pub fn run_judged<T>(
        &self,
        job: impl FnOnce(&mut Control) -> Result<T>,
        is_finished: impl FnOnce(&T) -> bool,
    ) -> Result<T> {
        let is_svg =
            |path: &PathBuf| path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
        require!(self.screenshot.iter().all(is_svg), "--screenshot writes SVG; end its name with .svg");
        let (cancel, screenshot) =
            (interrupt::cancel()?, self.screenshot.as_deref().map(Output::create).transpose()?);
        if self.monitor && !io::stderr().is_terminal() {
            log::warn!("--monitor needs a terminal on standard error; showing plain progress");
        }
        let (mut view, mut display, mut last) = (View::default(), None, None);
        let is_silent = interrupt::lent().is_some();
        let result =
            job(&mut Control::new().with_cancel(cancel).with_progress(|progress: &jobs::Progress| {
                if progress.finished {
                    (progress.fill)(&mut view);
                    last.get_or_insert_with(|| view.clone());
                    display = None;
                    return;
                }
                if is_silent {
                    return;
                }
                let display = display.get_or_insert_with(|| {
                    view = View::default();
                    (progress.fill)(&mut view);
                    let wanted = self.monitor && last.is_none() && io::stderr().is_terminal();
                    match wanted
                        .then(|| Terminal::open(view.clone(), interrupt::request))
                        .and_then(|opened| opened.inspect_err(|error| log::warn!("{error}")).ok())
                    {
                        Some(terminal) => Display::Terminal(terminal, Instant::now()),
                        None => Display::Progress(Progress::new(progress.total)),
                    }
                });
                display.update(progress.done, &mut view, progress.fill);
            }));
        drop(display);
        let result = result?;
        if let Some(mut output) = screenshot {
            output.put(shot::svg(&last.unwrap_or(view)).as_bytes())?;
            output.finish(is_finished(&result))?;
        }
        Ok(result)
    }
}

/// Runs a job that Ctrl-C cancels, and shows its progress.
pub fn run<T>(job: impl FnOnce(&mut Control) -> Result<T>) -> Result<T> {
    Watch::default().run(job)
}

impl Display {
    /// Lets `fill` update the view. Updates are rate-limited, so this is cheap to call often.
    fn update(&mut self, done: u64, view: &mut View, fill: impl FnOnce(&mut View)) {
        match self {
            Self::Terminal(terminal, due) if Instant::now() >= *due => {
                *due = Instant::now() + REFRESH;
                fill(view);
                terminal.offer(view);
            }
            Self::Terminal(..) => {}
            Self::Progress(progress) => progress.update(done, || {
                fill(view);
                view.status.clone()
            }),
        }
    }
}
