//! Ctrl-C: the first asks the work to stop cleanly, and the second ends it at once.

use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;

use crate::cancel::Cancel;
use crate::error::{Error, Result};

static CANCEL: LazyLock<Cancel> = LazyLock::new(Cancel::new);

/// Does what Ctrl-C does.
pub fn request() {
    if CANCEL.is_cancelled() {
        super::terminal::restore_terminal();
        crate::files::discard_unfinished();
        #[cfg(feature = "soapy")]
        crate::radio::soapy::wait_until_closed();
        std::process::exit(1);
    }
    CANCEL.cancel();
}

/// Takes over Ctrl-C and termination, once, and returns the flag that they set.
pub fn cancel() -> Result<Cancel> {
    // Unlike `try_set_handler`, this also works in a background job, which starts with Ctrl-C ignored.
    match ctrlc::set_handler(request) {
        Ok(()) | Err(ctrlc::Error::MultipleHandlers) => Ok(CANCEL.clone()),
        Err(error) => Err(Error::io("cannot watch for Ctrl-C")(std::io::Error::other(error))),
    }
}

pub fn watch() -> anyhow::Result<&'static AtomicBool> {
    Ok(cancel().map(|_| CANCEL.flag())?)
}
