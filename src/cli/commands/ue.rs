//! `padsm ue`: the UE of the two-way link, on a radio.

use std::sync::atomic::Ordering;

use clap::Args;

use crate::cli::device::{Duplex, RadioFlags};
use crate::cli::monitor::View;
use crate::cli::reception::Destination;
use crate::cli::settings::Settings;
use crate::cli::transfer::{Timeout, report_failure};
use crate::cli::{Global, Report, interrupt};
use crate::jobs::reception::{Ending, Reception};
use crate::text::si;

/// A UE that has everything stays for this share of the timeout, in case its last answer was lost.
const LINGER: f64 = 0.1;

/// Be the UE: receive a file from `padsm bs` whole, and send the beacon when asked
#[derive(Args)]
#[command(mut_arg("device", |device| device.required(true)), after_help = "\
Either end may start first, or restart. --gain is the transmitter's, for the answers and the beacon.

Example:
  padsm ue pluto-in-band.toml --device driver=plutosdr --gain 45 --output photo.jpg")]
pub struct Ue {
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    patience: Timeout,
    #[command(flatten)]
    radio: RadioFlags,
    #[command(flatten)]
    settings: Settings,
}

impl Ue {
    pub fn run(&self, global: &Global) -> anyhow::Result<Report> {
        let flowgraph = self.settings.for_device(global, &self.radio.sending(None))?;
        let (stop, mut report) = (interrupt::watch()?, Report::new());
        let (destination, plot) = self.destination.open(global)?;
        let mut reception = Reception::open(&destination, Some(flowgraph.symbol_rate()))?;
        let mut radio =
            Duplex::open(self.radio.device.as_deref().unwrap_or_default(), &flowgraph, &[], &mut report)?;
        let mut terminal = flowgraph.terminal(radio.antennas(), true, destination.constellation)?;
        let mut live = self.destination.watch.start(View::new("padsm ue".into()), None)?;

        let (timeout, rate) = (flowgraph.timeout(self.patience.timeout, true), flowgraph.setup.sample_rate());
        let linger = LINGER * flowgraph.timeout(None, true);
        let (air, mut polled_at, mut expired) = (radio.air(), self.patience.timeout.map(|_| 0), false);
        while !(terminal.is_closed() || expired || stop.load(Ordering::Relaxed)) {
            if terminal.serve(air, flowgraph.waveform(), &mut reception)? {
                polled_at = Some(air.now());
            }
            let limit = if terminal.is_whole() { linger } else { timeout };
            expired = polled_at.is_some_and(|since| (air.now() - since) as f64 > limit * rate);
            live.update(reception.statistics.frames_ok, |view| reception.show(view));
        }
        live.finish(|view| reception.show(view))?;

        let ending = match (terminal.is_whole(), expired) {
            (true, _) => Ending::Whole,
            (false, true) => Ending::Failed,
            (false, false) => Ending::Interrupted,
        };
        let (received, _) = reception.finish_in_order(None, ending)?;
        report.keys(&received);
        self.destination.report(&received, plot, &mut report)?;
        radio.finish(&mut report)?;
        report.key("interrupted", ending == Ending::Interrupted);
        let reason = format!(
            "gave up after {} with no poll; check that `padsm bs` runs with the same flowgraph, and its --gain",
            si(timeout, "s")
        );
        report_failure((ending == Ending::Failed).then_some(&reason), &mut report);
        Ok(report)
    }
}
