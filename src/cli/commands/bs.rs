//! `padsm bs`: the base station of the two-way link, on a radio.

use std::path::PathBuf;
use std::sync::atomic::Ordering;

use clap::Args;

use crate::cli::device::{Duplex, RadioFlags, SwitchFlags};
use crate::cli::progress::Progress;
use crate::cli::settings::Settings;
use crate::cli::transfer::{Timeout, open_supply, report_station};
use crate::cli::{Global, Report, interrupt};
use crate::error::Error;
use crate::mac::Policy;
use crate::text::{list, si};

/// Be the base station: send a file to `padsm ue` whole, and follow the UE with the taps
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), after_help = "\
Either end may start first, or restart. --gain is the transmitter's; --verbose logs each change of taps.

Example:
  padsm bs pluto-in-band.toml --device driver=plutosdr --gain 45 --input photo.jpg")]
pub struct Bs {
    /// Send this file, or standard input for -
    #[arg(long, value_name = "FILE")]
    input: PathBuf,
    #[command(flatten)]
    patience: Timeout,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    switch: SwitchFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Bs {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(Some(&self.switch)))?;
        let (nt, available) = (flowgraph.modulation.nt(), flowgraph.propagation.environment.taps);
        if nt > available {
            let problem = format!("nt is {nt} but the waveguide has {available} taps; raise geometry.taps");
            return Err(Error::Invalid(problem).into());
        }
        let mut settings = flowgraph.station_settings(self.patience.timeout, true)?;
        let ((supply, size), stop, mut report) =
            (open_supply(&self.input)?, interrupt::watch()?, Report::new());
        let taps =
            if let Policy::Hold(taps) = &settings.policy { taps.clone() } else { (0..available).collect() };
        let mut radio =
            Duplex::open(self.radio.device.as_deref().unwrap_or_default(), &flowgraph, &taps, &mut report)?;
        if !radio.has_switch() {
            settings.policy = Policy::Hold(vec![taps[0]]);
        }

        let mut station = flowgraph.station(settings, supply, true)?;
        let (mut progress, mut outcome) = (Progress::new(size), None);
        while outcome.is_none() && !stop.load(Ordering::Relaxed) {
            outcome = station.cycle(radio.air())?;
            progress.update(station.counts.confirmed, || match station.counts.answers {
                0 => "waiting for the UE".into(),
                _ => format!(
                    "{} bytes confirmed, taps {}",
                    station.counts.confirmed,
                    list(station.sweeper.taps())
                ),
            });
        }
        drop(progress);
        let air_time = radio.air().now() as f64 / flowgraph.setup.sample_rate();
        radio.finish(&mut report)?;
        report.line("Taps", list(station.sweeper.taps()));
        report.line("Confirmed", format!("{} bytes in {}", station.counts.confirmed, si(air_time, "s")));
        report.key("rssi_db", &station.sweeper.levels[..]);
        report_station(&station, outcome.as_ref(), &flowgraph, air_time, &mut report);
        Ok(report)
    }
}
