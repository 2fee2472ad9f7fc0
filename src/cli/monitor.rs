//! What long work shows while it runs: a live view with `--monitor`, or else its progress.
//!
//! The view is drawn on a thread of its own from a copy, and the work never waits for it.

mod screen;
mod shot;
mod terminal;

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use num_complex::Complex32;

pub use terminal::{Log, restore_terminal};

use super::files::Output;
use super::progress::Progress;
use crate::error::{Result, require};
use terminal::Terminal;

const REFRESH: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Watch {
    /// Show a live view on the terminal. q or Ctrl-C stops the run
    #[arg(long)]
    monitor: bool,
    /// Save the live view as it is at the end, as .svg
    #[arg(long, value_name = "FILE")]
    pub screenshot: Option<PathBuf>,
}

/// Everything that the live view shows.
#[derive(Clone)]
pub(crate) struct View {
    title: String,
    pub started: Instant,
    levels_title: String,
    levels: Vec<f64>,
    chosen: Vec<usize>,
    pub points: Vec<Complex32>,
    pub readings: Vec<(&'static str, String)>,
    /// A few words for the progress bar.
    pub status: String,
}

impl View {
    pub fn new(title: String) -> Self {
        Self {
            title,
            started: Instant::now(),
            levels_title: String::new(),
            levels: Vec::new(),
            chosen: Vec::new(),
            points: Vec::new(),
            readings: Vec::new(),
            status: String::new(),
        }
    }

    pub fn set_levels(&mut self, title: &str, unit: &str, levels: Vec<f64>, chosen: &[usize]) {
        (self.levels_title, self.levels, self.chosen) = (format!("{title}, {unit}"), levels, chosen.into());
    }
}

enum Display {
    Terminal(Terminal, Instant),
    Progress(Progress),
}

pub struct Live {
    view: View,
    display: Display,
    screenshot: Option<Output>,
}

impl Watch {
    pub fn is_on(&self) -> bool {
        self.monitor || self.screenshot.is_some()
    }

    /// Starts to show work of `total` steps, if that is known.
    pub fn start(&self, view: View, total: Option<u64>) -> Result<Live> {
        let is_svg =
            |path: &PathBuf| path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg"));
        require!(self.screenshot.iter().all(is_svg), "--screenshot writes SVG; end its name with .svg");
        let screenshot = self.screenshot.as_deref().map(Output::create).transpose()?;
        let display = if self.monitor && io::stderr().is_terminal() {
            Display::Terminal(Terminal::open(view.clone())?, Instant::now())
        } else {
            if self.monitor {
                log::warn!("--monitor needs a terminal on standard error; showing plain progress");
            }
            Display::Progress(Progress::new(total))
        };
        Ok(Live { view, display, screenshot })
    }
}

impl Live {
    /// Lets `fill` bring the view up to date, if it is time to. It is cheap to call often.
    pub fn update(&mut self, done: u64, fill: impl FnOnce(&mut View)) {
        match &mut self.display {
            Display::Terminal(terminal, due) if Instant::now() >= *due => {
                *due = Instant::now() + REFRESH;
                fill(&mut self.view);
                terminal.offer(&self.view);
            }
            Display::Terminal(..) => {}
            Display::Progress(progress) => progress.update(done, || {
                fill(&mut self.view);
                self.view.status.clone()
            }),
        }
    }

    /// Gives the terminal back, and saves the screenshot of the final state.
    pub fn finish(mut self, fill: impl FnOnce(&mut View)) -> Result<()> {
        drop(self.display);
        let Some(mut output) = self.screenshot else { return Ok(()) };
        fill(&mut self.view);
        output.put(shot::svg(&self.view).as_bytes())?;
        output.finish(true).map(drop)
    }
}
