//! Logs what a base station does: the frames that it sends and hears, and its sweeps.

use padsm_common::error::Result;
use padsm_mac::{Station, StationEvent};

use super::line::{Line, Mode};
use super::{LoggedSweep, Logs, RunLog, SentFrame};

impl RunLog {
    /// Makes `station` report its events to the logs. With `holds_ues`, its UEs are in this process and log
    /// the frames that they receive, and the frame log covers only the downlink.
    pub fn observe(&self, station: Station, holds_ues: bool) -> Station {
        let (log, has_frames) = (self.clone(), self.has_frames());
        if !has_frames && self.logs().sweeps.is_none() {
            return station;
        }
        station.with_observer(has_frames && !holds_ues, move |time, event| {
            let logs = &mut *log.logs();
            if let Err(error) = logs.take_event(time, event, holds_ues) {
                // Store the error and stop logging. The job then stops, and `finish` returns the error.
                (logs.failure, logs.frames, logs.sweeps) = (Some(error), None, None);
            }
        })
    }
}

impl Logs {
    fn take_event(&mut self, time: f64, event: StationEvent, holds_ues: bool) -> Result<()> {
        match event {
            StationEvent::Sent { user, number, mode, taps, bytes } if self.frames.is_some() => {
                // A retransmission or a new session supersedes this user's unacknowledged frames from this
                // number on, so log those now.
                self.settle(
                    |sent| sent.user == user && sent.number >= number,
                    |_| holds_ues.then_some(false),
                )?;
                let mode = Mode::new(mode.modem, mode.modulation, mode.fec, mode.wideband);
                self.in_flight.push(SentFrame { user, number, time, mode, taps: taps.into(), bytes });
                Ok(())
            }
            StationEvent::Acknowledged { user, ack } => {
                let heard = |number| if holds_ues { Some(false) } else { ack.has(number).then_some(true) };
                self.settle(|sent| sent.user == user, heard)
            }
            StationEvent::Heard(frame) if !holds_ues => {
                let time_s = self.symbol_rate.map(|rate| time - frame.slots as f64 / rate);
                self.write(Line { time_s, ..Line::heard(frame.sequence.into(), frame, self.symbol_rate) })
            }
            StationEvent::Swept { user, levels_dbfs, found_beacon, taps } => {
                self.sweep(LoggedSweep { time, user, levels_dbfs, found_beacon, chosen: taps })
            }
            _ => Ok(()),
        }
    }
}
