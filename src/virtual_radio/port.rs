//! The sequencer's serial port: a pseudo-terminal with the board's model at its far end.

use std::io::{ErrorKind, Read, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serialport::{SerialPort, TTYPort};

use super::options::Fault;
use super::{RadioState, lock};
use padsm_common::error::{Error, Result};

/// How often an idle port checks whether its radio has closed.
const POLL: Duration = Duration::from_millis(50);

pub struct Port {
    link: PathBuf,
    closing: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Port {
    /// Creates the pseudo-terminal, and makes `link` a symbolic link to the end that the host opens.
    pub fn open(link: PathBuf, core: Arc<Mutex<RadioState>>) -> Result<Self> {
        let (closing, failure) = (Arc::new(AtomicBool::new(false)), format!("cannot make the port {link:?}"));
        let start = || {
            let (board, host) = TTYPort::pair()?;
            if link.is_symlink() {
                std::fs::remove_file(&link)?;
            }
            std::os::unix::fs::symlink(host.name().unwrap_or_default(), &link)?;
            let closing = closing.clone();
            std::thread::Builder::new().name("sequencer".into()).spawn(move || {
                // Keep the host's end open here too, so that the pseudo-terminal survives each program
                // closing it.
                let _host = host;
                serve(board, &core, &closing);
            })
        };
        let thread = Some(start().map_err(Error::io(failure))?);
        Ok(Self { link, closing, thread })
    }
}

fn serve(mut port: TTYPort, core: &Mutex<RadioState>, closing: &AtomicBool) {
    let (mut bytes, latency) = ([0; 4096], lock(core).options.latency);
    // Model the USB bridge, which collects the board's replies until its latency timer expires.
    let (mut answers, mut due) = (Vec::new(), Instant::now());
    while !closing.load(Ordering::Relaxed) && !lock(core).has_fault(Fault::PortVanish) {
        let left = due.saturating_duration_since(Instant::now());
        if left.is_zero() && !answers.is_empty() {
            // Ignore write errors: as on a real serial line, replies that nobody reads are lost.
            let _ = port.write_all(&std::mem::take(&mut answers));
        }
        let _ = port.set_timeout(if answers.is_empty() { POLL } else { left });
        match port.read(&mut bytes) {
            Ok(length) => {
                if answers.is_empty() {
                    due = Instant::now() + latency;
                }
                let mut core = lock(core);
                core.follow_wall_clock();
                answers.extend(core.wiring.board.receive(&bytes[..length]));
            }
            Err(error) if matches!(error.kind(), ErrorKind::TimedOut | ErrorKind::Interrupted) => {}
            Err(_) => return,
        }
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.closing.store(true, Ordering::Relaxed);
        self.thread.take().map(JoinHandle::join);
        let _ = std::fs::remove_file(&self.link);
    }
}
