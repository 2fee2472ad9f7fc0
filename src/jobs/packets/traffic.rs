//! The counts of one direction of a link that carries packets.

use serde::Serialize;

use padsm_mac::Endpoint;
use padsm_mac::message::Status;

/// One direction of a [`PacketLink`](super::PacketLink). What only its sender knows is `None` at the other end.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// The packets that came out of the link. A sender alone counts those that were confirmed.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The packets that waited too long, ran out of repeats or were in flight at a restart, since the
    /// sender started; and at the receiver also those that its interface refused.
    pub packets_dropped: u64,
    /// The data frames that were sent, with the repeats.
    pub frames_sent: Option<u64>,
    /// The repeats among them.
    pub frames_repeated: Option<u64>,
    /// The mean seconds from a packet's entering the queue to its confirmation.
    pub mean_delay_s: Option<f64>,
    /// The longest of those delays.
    pub longest_delay_s: Option<f64>,
    /// That of the latest packets, which both ends know.
    #[serde(skip)]
    pub(crate) delay: f64,
}

impl Traffic {
    /// From whichever of its two ends are in this process.
    pub(super) fn between(sender: Option<&Endpoint>, receiver: Option<&Endpoint>) -> Self {
        let (sent, received) = (sender.map(Endpoint::outbound), receiver.map(|end| end.inbound));
        let (own, heard) = (sent.unwrap_or_default(), received.unwrap_or_default());
        let confirmed = sent.filter(|sent| sent.packets > 0);
        Self {
            packets: received.map_or(own.packets, |received| received.packets),
            bytes: received.map_or(own.bytes, |received| received.bytes),
            packets_dropped: sent.map_or(heard.status.dropped.into(), |sent| sent.dropped) + heard.refused,
            frames_sent: sent.map(|sent| sent.frames),
            frames_repeated: sent.map(|sent| sent.repeats),
            mean_delay_s: confirmed.map(|sent| sent.total_delay / sent.packets as f64),
            longest_delay_s: confirmed.map(|sent| sent.longest_delay),
            delay: sent.map_or(f64::from(heard.status.delay) * Status::DELAY_STEP, |sent| sent.delay),
        }
    }
}
