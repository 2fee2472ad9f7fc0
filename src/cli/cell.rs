//! The flags for encryption keys, users and schedulers, and the text report of each user's goodput.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use super::Report;
use super::values::seconds;
use crate::jobs::{Goodput, Payload, Scheduling, Security, UserReport};
use crate::text::{counted, list, si};
use padsm_mac::ProportionalFair;

#[derive(Args)]
pub struct KeyFlags {
    /// Use the key in this file, which is made if it is missing [default: the file that padsm key shows]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Use no key, for bands that forbid encryption. Anyone in range can then read the frames, and forge them
    #[arg(long, conflicts_with = "key")]
    open: bool,
}

impl KeyFlags {
    pub fn security(&self) -> Security {
        if self.open { Security::Open } else { self.key.clone().map_or(Security::DefaultKey, Security::Key) }
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum SchedulerName {
    /// Equal air time
    RoundRobin,
    /// Serve the user whose current rate is highest relative to its own recent throughput
    ProportionalFair,
}

#[derive(Args)]
pub struct CellFlags {
    /// Keep every user's downlink full of generated data for this many seconds on the air, and report the goodput
    #[arg(long, value_name = "S", value_parser = seconds(1e-3, 1e7), conflicts_with_all = ["input", "tun", "udp"])]
    duration: Option<f64>,
    /// How several users share the air time
    #[arg(long, value_name = "NAME", default_value = "round-robin")]
    scheduler: SchedulerName,
}

impl CellFlags {
    pub fn load(&self) -> Option<Payload> {
        self.duration.map(Payload::Load)
    }

    pub fn scheduling(&self) -> Scheduling {
        match self.scheduler {
            SchedulerName::RoundRobin => Scheduling::default(),
            SchedulerName::ProportionalFair => Scheduling::new(ProportionalFair::default()),
        }
    }
}

/// Returns an extra report line with the mode (MCS) that a user used most.
pub fn spell_mode(user: &UserReport) -> String {
    let has_changed = user.timeline.windows(2).any(|pair| pair[0].mode.mode != pair[1].mode.mode);
    user.mode
        .as_ref()
        .map(|usual| format!("\n{} {}", if has_changed { "mostly" } else { "with" }, usual.mode))
        .unwrap_or_default()
}

/// Adds the goodput to the report, with a line for each user if there are several.
pub fn show_goodput(goodput: &Goodput, report: &mut Report) {
    let Goodput { goodput_bps, fairness, users } = goodput;
    if users.len() < 2 {
        return report
            .line("Goodput", si(*goodput_bps, "bit/s") + &users.first().map(spell_mode).unwrap_or_default());
    }
    let fairness = fairness.map_or(String::new(), |index| format!(", with a fairness of {index:.3}"));
    report.line("Goodput", format!("{} to {} users{fairness}", si(*goodput_bps, "bit/s"), users.len()));
    for user in users {
        let share = format!("{:.1}% of the air time", 100.0 * user.air_time_share);
        let loss = user.fer.map_or(String::new(), |fer| format!(", {:.1}% of frames lost", 100.0 * fer));
        let text = match user.taps[..] {
            [] => format!("never found, in {share}"),
            _ => format!(
                "{} in {share}{loss}; taps {}{}",
                si(user.goodput_bps, "bit/s"),
                list(&user.taps),
                spell_mode(user)
            ),
        };
        report.line(&format!("User {}", user.id), text);
    }
}

pub fn show_rejected(frames: u64, report: &mut Report) {
    if frames > 0 {
        report.line(
            "Rejected",
            format!("{}: replayed, forged, or from another session", counted(frames, "frame")),
        );
    }
}
