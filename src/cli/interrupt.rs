//! Ctrl-C and termination: the first signal cancels the job, and the second ends the process at once. In both
//! cases the process exits even if a radio's driver hangs.

use std::cell::RefCell;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result};

/// How long radios get to turn off, so that the process is gone within 2 s of the signal.
const DEADLINE: Duration = Duration::from_millis(1600);

static CANCEL: LazyLock<Cancel> = LazyLock::new(Cancel::new);

thread_local! {
    static LENT: RefCell<Option<Cancel>> = const { RefCell::new(None) };
}

/// Runs `command` with `cancel` in place of the Ctrl-C handler. This is for embedding in a program, such as
/// Python, that keeps control of its own signals and terminal.
pub fn lend<T>(cancel: &Cancel, command: impl FnOnce() -> T) -> T {
    let before = LENT.replace(Some(cancel.clone()));
    let result = command();
    LENT.set(before);
    result
}

/// Returns the cancel flag that was passed to [`lend`], while a command is running inside that call.
pub fn lent() -> Option<Cancel> {
    LENT.with_borrow(Clone::clone)
}

/// Handles Ctrl-C: cancels the job, or exits if the job was cancelled already.
pub fn request() {
    if CANCEL.is_cancelled() {
        radios_close_in_time();
        abandon();
    }
    CANCEL.cancel();
    // Start a thread that exits the process if a radio does not close in time. If it cannot be started, a
    // second signal still ends the process.
    let _ = std::thread::Builder::new().name("deadline".into()).spawn(|| {
        std::thread::sleep(DEADLINE);
        if is_any_radio_open() {
            log::error!(
                "error: the radio's driver has stopped responding, and may have left the transmitter on; \
                 replug the radio"
            );
            abandon();
        }
    });
}

/// Returns the exit status. If a thread hangs in a radio's driver, exits at once, since the driver's exit handlers would block.
pub fn leave(status: u8) -> u8 {
    if !radios_close_in_time() {
        exit_at_once(status.into());
    }
    status
}

fn is_any_radio_open() -> bool {
    #[cfg(feature = "soapy")]
    return padsm_hardware::radio::soapy::is_any_open();
    #[cfg(not(feature = "soapy"))]
    false
}

fn radios_close_in_time() -> bool {
    let began = Instant::now();
    while is_any_radio_open() && began.elapsed() < DEADLINE {
        std::thread::sleep(Duration::from_millis(5));
    }
    !is_any_radio_open()
}

fn abandon() -> ! {
    super::terminal::restore_terminal();
    crate::files::discard_unfinished();
    exit_at_once(1)
}

fn exit_at_once(code: i32) -> ! {
    #[cfg(unix)]
    signal_hook::low_level::exit(code);
    #[cfg(not(unix))]
    std::process::exit(code)
}

/// Installs the handler for Ctrl-C and termination, if it is not yet installed, and returns the flag that it
/// sets.
pub fn cancel() -> Result<Cancel> {
    if let Some(cancel) = lent() {
        return Ok(cancel);
    }
    // Use `set_handler`: unlike `try_set_handler`, it also works in a shell's background job, which starts
    // with Ctrl-C ignored.
    match ctrlc::set_handler(request) {
        Ok(()) | Err(ctrlc::Error::MultipleHandlers) => Ok(CANCEL.clone()),
        Err(error) => Err(Error::io("cannot watch for Ctrl-C")(std::io::Error::other(error))),
    }
}

/// Turns two signals that would kill the process into ordinary errors: SIGXFSZ for a write past `ulimit -f`,
/// and SIGBUS for a mapped file that shrinks. Only the `padsm` program calls this, never the library.
pub fn handle_file_signals() {
    #[cfg(target_os = "linux")]
    crate::files::allow_mapping();
    // If registering fails, SIGXFSZ keeps its default action.
    #[cfg(unix)]
    let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Default::default());
}
