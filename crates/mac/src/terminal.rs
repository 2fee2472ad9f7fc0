//! The UE's side of the TDD cycle: it answers each poll, and sends nothing else.

use num_complex::Complex32;

use super::Air;
use super::arq::Pdu;
use super::message::{AckBody, BlockAck, Poll, Receipt};
use padsm_common::error::Result;
use padsm_phy::chain::{Frame, Receiver, Transmitter};
use padsm_phy::frame::{Format, Kind};
use padsm_phy::modem::Modulation;
use padsm_phy::selection::beacon;
use padsm_phy::waveform::{Feed, Waveform};

/// The samples of beacon that go to a radio at a time, roughly.
const BEACON_PIECE: usize = 8192;

/// Where the UE puts what it receives.
pub trait PayloadSink {
    /// Hears of each data frame, good or bad, as it comes.
    fn note(&mut self, number: u64, frame: &Frame) -> Result<()>;
    /// Takes each payload of a file once, in order.
    fn deliver(&mut self, payload: &[u8]) -> Result<()>;
}

impl PayloadSink for Vec<u8> {
    fn note(&mut self, _: u64, _: &Frame) -> Result<()> {
        Ok(())
    }

    fn deliver(&mut self, payload: &[u8]) -> Result<()> {
        self.extend(payload);
        Ok(())
    }
}

/// What a UE carries: a file or packets.
pub trait Client {
    const CARRIES_PACKETS: bool;

    /// Takes a data frame, good or bad.
    fn accept(&mut self, frame: &Frame, sink: &mut dyn PayloadSink) -> Result<()>;

    /// Takes a poll as it comes, and says whether to answer it.
    fn obey(&mut self, poll: &Poll) -> bool;

    /// Takes in what its user has given by the sample `now`.
    fn take_input(&mut self, _now: u64) -> Result<()> {
        Ok(())
    }

    /// Gives `send` the data frames of its turn. Then says whether it has joined the poll's session, and
    /// what else its answer holds.
    fn take_turn(&mut self, poll: &Poll, send: &mut dyn FnMut(&Pdu, Modulation)) -> (bool, Receipt, AckBody);
}

/// The UE's turn: `pause` slots of silence, the frames, and `beacon` slots of the tone from `antenna`.
pub struct Reply {
    pub pause: usize,
    /// The last is the answer.
    pub frames: Vec<Feed>,
    pub beacon: usize,
    pub antenna: usize,
}

/// Bounds what polls can make the UE send, apart from its own user's data. It is a token bucket: answers
/// and beacons spend samples that the time between them has earned, so they take at most half of the time.
struct Allowance {
    sps: u64,
    /// The size of the bucket, which is also the longest beacon and the longest pause.
    most: u64,
    /// The samples that have been spent and not yet earned back, as of the time `counted_to`.
    spent: u64,
    counted_to: u64,
}

impl Allowance {
    fn covers(&mut self, slots: u32, now: u64) -> bool {
        self.spent = self.spent.saturating_sub(now.saturating_sub(self.counted_to));
        self.counted_to = self.counted_to.max(now);
        self.spent + u64::from(slots) * self.sps <= self.most
    }

    fn spend(&mut self, slots: usize) {
        self.spent += slots as u64 * self.sps;
        self.counted_to += slots as u64 * self.sps;
    }
}

pub struct Terminal<C> {
    receiver: Receiver,
    transmitter: Transmitter,
    waveform: Waveform,
    antennas: usize,
    pub client: C,
    /// The poll to answer, and whether it was a wideband frame, as the answer then is.
    poll: Option<(Poll, bool)>,
    allowance: Allowance,
    /// The warnings that have been given. A peer could cause each without end.
    warned: Vec<&'static str>,
    heard: Vec<Complex32>,
}

impl<C: Client> Terminal<C> {
    /// It can send the beacon from the first `antennas` of its antennas, for up to `longest_beacon` slots.
    pub fn new(
        (receiver, transmitter): (Receiver, Transmitter),
        waveform: Waveform,
        antennas: usize,
        longest_beacon: u64,
        client: C,
    ) -> Self {
        let sps = waveform.sps() as u64;
        Self {
            receiver,
            transmitter,
            waveform,
            antennas,
            client,
            poll: None,
            allowance: Allowance { sps, most: longest_beacon * sps, spent: 0, counted_to: 0 },
            warned: Vec::new(),
            heard: Vec::new(),
        }
    }

    /// Takes the next samples, with the antennas interleaved.
    pub fn push(&mut self, samples: &[Complex32], sink: &mut impl PayloadSink) -> Result<()> {
        let mut outcome = Ok(());
        self.receiver.push(samples, |frame| {
            if frame.kind == Kind::Data && outcome.is_ok() {
                outcome = self.client.accept(frame, sink);
            }
            let Some(poll) = Poll::read(frame) else { return };
            match Self::objection(&poll, &self.allowance) {
                Some(objection) if self.warned.contains(&objection) => {}
                Some(objection) => {
                    log::warn!("{objection}");
                    self.warned.push(objection);
                }
                None => self.poll = self.client.obey(&poll).then_some((poll, frame.responses.is_some())),
            }
        });
        outcome
    }

    /// Why a poll is ignored, if it is.
    fn objection(poll: &Poll, allowance: &Allowance) -> Option<&'static str> {
        match (poll.carries_packets(), C::CARRIES_PACKETS) {
            (true, false) => {
                Some("a base station that carries packets is ignored; give this end --tun or --udp")
            }
            (false, true) => Some("a base station that sends a file is ignored; give it --tun or --udp"),
            _ => (u64::from(poll.beacon.max(poll.pause)) * allowance.sps > allowance.most).then_some(
                "a poll that asks for too long a beacon or pause is ignored; give both ends the same \
                 flowgraph, or raise selection.longest_beacon",
            ),
        }
    }

    /// Forgets the latest poll, as a UE that was deaf to it.
    pub fn miss_poll(&mut self) {
        self.poll = None;
    }

    /// What to send at the sample `now`, if a poll has come since the last call.
    pub fn reply(&mut self, now: u64) -> Result<Option<Reply>> {
        self.client.take_input(now)?;
        // A beacon that was cut short would spoil the sweep, so the whole reply is left out.
        let Some((poll, wideband)) =
            self.poll.take().filter(|(poll, _)| self.allowance.covers(poll.beacon, now))
        else {
            return Ok(None);
        };
        self.transmitter.format = Format::new(wideband);
        let (mut frames, mut answer) = (Vec::new(), Feed::default());
        let (joined, receipt, body) = self.client.take_turn(&poll, &mut |pdu, modulation| {
            let mut frame = Feed::default();
            pdu.shape(&mut self.transmitter, modulation, &[0], &mut frame);
            frames.push(frame);
        });
        let Poll { session, cycle, .. } = poll;
        BlockAck { session, cycle, joined, antennas: self.antennas as u8, receipt, body }
            .shape(&mut self.transmitter, &mut answer);
        self.allowance.spend(answer.codes.len() + poll.beacon as usize);
        frames.push(answer);
        let antenna = usize::from(poll.antenna).min(self.antennas - 1);
        Ok(Some(Reply { pause: poll.pause as usize, frames, beacon: poll.beacon as usize, antenna }))
    }

    /// Takes the next samples from a radio, and sends the reply if one is due. Says whether one was.
    pub fn serve(&mut self, air: &mut dyn Air, sink: &mut impl PayloadSink) -> Result<bool> {
        let (mut heard, waveform) = (std::mem::take(&mut self.heard), self.waveform);
        air.hear(&mut heard)?;
        self.push(&heard, sink)?;
        self.heard = heard;
        let Some(reply) = self.reply(air.now())? else { return Ok(false) };
        air.rest_until(air.now() + (reply.pause * waveform.sps()) as u64)?;
        reply.frames.iter().try_for_each(|frame| air.send(frame))?;
        let piece = (BEACON_PIECE / waveform.sps()).next_multiple_of(2);
        if let pieces @ 1.. = reply.beacon / piece {
            let tone = beacon(waveform, piece);
            (0..pieces).try_for_each(|_| air.send(&tone))?;
        }
        if let rest @ 1.. = reply.beacon % piece {
            air.send(&beacon(waveform, rest))?;
        }
        air.release()?;
        Ok(true)
    }
}
