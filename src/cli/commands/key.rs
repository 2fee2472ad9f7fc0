//! `padsm key`: the key that `bs` and `ue` share.

use std::path::PathBuf;

use clap::Args;

use crate::cli::Report;
use crate::jobs::Security;

/// Show the fingerprint and the file of the encryption key that bs and ue use, and create the key if there is
/// none
#[derive(Args)]
#[command(after_help = "\
Ends on one computer share the key by themselves. For a second computer, copy the file there, and check that both
show the same fingerprint. To get a new key, delete the file.

Examples:
  padsm key
  padsm key --key bench.key")]
pub struct Key {
    /// Use this file in place of the default one
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

impl Key {
    pub fn run(&self) -> anyhow::Result<Report> {
        let mut report = Report::new();
        if let Some(key) = self.key.clone().map_or(Security::DefaultKey, Security::Key).key_file()? {
            report.keys(&key);
            report.line("Fingerprint", &key.fingerprint);
            report.line(
                "File",
                format!("{}{}", key.file.display(), if key.created { ", made just now" } else { "" }),
            );
        }
        Ok(report)
    }
}
