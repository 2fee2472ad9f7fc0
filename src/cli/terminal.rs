//! Takes over the terminal for the live view, and restores it on every exit path, including a panic.

use std::io::{self, BufWriter, Write};
use std::sync::{Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, bounded};
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use ratatui::crossterm::{cursor, execute, terminal};

use crate::jobs::View;
use padsm_common::error::{Error, Result};

/// The time between two drawings of the view.
pub const REFRESH: Duration = Duration::from_millis(100);

/// Log output that is buffered while the live view has the terminal. `None` when there is no live view.
static HELD: Mutex<Option<Vec<u8>>> = Mutex::new(None);
const HELD_LIMIT: usize = 1 << 16;

/// The log's writer to standard error. While the live view is up it buffers the output, which is printed
/// afterwards.
pub struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut *HELD.lock().unwrap_or_else(PoisonError::into_inner) {
            Some(held) if held.len() < HELD_LIMIT => held.write(bytes),
            Some(_) => Ok(bytes.len()),
            None => io::stderr().write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Undoes [`Terminal::open`], if that has not been done yet.
pub fn restore_terminal() {
    let Some(held) = HELD.lock().unwrap_or_else(PoisonError::into_inner).take() else { return };
    // If the terminal has gone, there is nothing to restore.
    let _ = terminal::disable_raw_mode();
    let _ = execute!(io::stderr(), terminal::LeaveAlternateScreen, cursor::Show);
    let _ = io::stderr().write_all(&held);
}

pub struct Terminal {
    views: Option<Sender<View>>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Terminal {
    /// Starts the live view. `quit` is called when the user presses q or Ctrl-C.
    pub fn open(view: View, quit: fn()) -> Result<Self> {
        *HELD.lock().unwrap_or_else(PoisonError::into_inner) = Some(Vec::new());
        let report_panic = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            restore_terminal();
            report_panic(panic);
        }));
        let (views, offered) = bounded(1);
        // From here on, an error drops the `Terminal`, which restores the screen.
        let mut this = Self { views: Some(views), thread: None };
        let started = terminal::enable_raw_mode()
            .and_then(|()| execute!(io::stderr(), terminal::EnterAlternateScreen))
            .and_then(|()| {
                std::thread::Builder::new().name("monitor".into()).spawn(move || draw(view, &offered, quit))
            });
        this.thread = Some(started.map_err(Error::io("cannot show the live view"))?);
        Ok(this)
    }

    /// Passes a view to the drawing thread, unless the previous view is still waiting there.
    pub fn offer(&self, view: &View) {
        if let Some(views) = &self.views {
            let _ = views.try_send(view.clone());
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.views = None;
        if let Some(Ok(Err(error))) = self.thread.take().map(JoinHandle::join) {
            log::warn!("the live view stopped early: {error}");
        }
        restore_terminal();
    }
}

fn draw(mut view: View, offered: &Receiver<View>, quit: fn()) -> io::Result<()> {
    let mut run = || {
        let mut terminal = ratatui::Terminal::new(CrosstermBackend::new(BufWriter::new(io::stderr())))?;
        loop {
            terminal.draw(|frame| frame.render_widget(&view, frame.area()))?;
            match offered.recv_timeout(2 * REFRESH) {
                Ok(newer) => view = newer,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
            // In raw mode Ctrl-C arrives as a key press, not as a signal.
            while event::poll(Duration::ZERO)? {
                let Event::Key(key) = event::read()? else { continue };
                let ctrl_c = key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL);
                if key.is_press() && (ctrl_c || key.code == KeyCode::Char('q')) {
                    quit();
                }
            }
        }
    };
    // If drawing fails, leave raw mode. No thread would read key presses, so Ctrl-C must become a signal
    // again.
    run().inspect_err(|_| restore_terminal())
}
