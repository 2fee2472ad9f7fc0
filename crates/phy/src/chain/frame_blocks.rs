//! A frame's blocks as the detector saw them, for a program that wants to look at them or decide them itself.

use num_complex::Complex32;

use super::Demapper;
use crate::frame::{self, Body, Header, Kind, TransferFields, data_blocks};
use crate::modem::blocks::Encoder;
use crate::modem::{Batch, Blocks, Coherent, Delayed, Detector, MAX_NT, modulate};
use crate::simd::{Backend, PLANE, Plane, vectorized};
use crate::sync::{Combining, Equalised, Lock, Responses};
use crate::waveform::Waveform;
use padsm_common::error::{Error, require};

/// The blocks at the start of a body that its channel is estimated from. Few enough for a channel that moves.
const CHANNEL_BLOCKS: usize = 32;

/// The body of one frame, from its reference block on. Ask for it with
/// [`Receiver::with_blocks`](super::Receiver::with_blocks), and clone it to keep it.
///
/// It holds only the blocks. Decisions and soft bits are worked out again when they are asked for. An inverted
/// spectrum has been undone in all of them.
///
/// ```
/// # use padsm::{Feed, Modulation, Receiver, Transmitter, Waveform, blocks::Lcml};
/// let mut transmitter = Transmitter::new(Modulation::new(1, 4)?, Waveform::default(), &[0])?;
/// transmitter.load(b"hello", true)?;
/// let (mut receiver, mut feed) = (Receiver::new(Waveform::default(), 1)?.with_blocks(true), Feed::default());
/// let mut kept = Vec::new();
/// while transmitter.read(&mut feed) {
///     receiver.push(&feed.samples, |frame| kept.extend(frame.blocks.cloned()));
/// }
/// receiver.finish(|frame| kept.extend(frame.blocks.cloned()));
///
/// // A detector outside the receiver, and the CRC's verdict on it.
/// let mut soft = Vec::new();
/// Lcml::new(Modulation::new(1, 4)?, 1)?.detect_softly(&kept[0].values(), &mut soft)?;
/// assert_eq!(kept[0].decode(&soft)?.unwrap(), b"hello");
/// # Ok::<(), padsm::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct FrameBlocks {
    header: Header,
    detector: Detector,
    inverted: bool,
    /// The factor that the planes were measured with, and the noise power of one of their values.
    scale: f32,
    noise: f32,
    combining: Combining,
    count: usize,
    rows: usize,
    /// Batch after batch.
    planes: Vec<[Plane; 2]>,
    /// Of a wideband frame: each batch's residuals, and the gains that its training measured.
    residuals: Vec<Plane>,
    gains: Vec<Complex32>,
    /// The payload and the fields before it, if the CRC held.
    contents: Option<(Vec<u8>, TransferFields)>,
}

/// How a receiver fills one in.
impl FrameBlocks {
    pub(super) fn new(header: Header) -> Self {
        let (detector, inverted, scale, noise, count, rows, planes, residuals, gains, contents) =
            Default::default();
        Self {
            header,
            detector,
            inverted,
            scale,
            noise,
            combining: Combining::equal(1),
            count,
            rows,
            planes,
            residuals,
            gains,
            contents,
        }
    }

    /// Adds a batch that follows `before` blocks.
    pub(super) fn add(&mut self, nt: usize, before: usize, batch: &Batch, residuals: Option<&Plane>) {
        if before == 0 {
            self.planes.clear();
            self.residuals.clear();
        }
        self.planes.extend_from_slice(batch.slots(nt));
        self.residuals.extend(residuals);
    }

    pub(super) fn end(
        &mut self,
        lock: &Lock,
        demapper: &Demapper,
        nr: usize,
        contents: Option<(&[u8], TransferFields)>,
    ) {
        (self.header, self.detector, self.inverted) = (lock.header, demapper.decided_by, demapper.inverted);
        (self.count, self.rows, self.scale) = (demapper.blocks, nr, lock.scale);
        self.noise = lock.noise_variance();
        self.combining = lock.combining;
        let mut kept = self.contents.take().unwrap_or_default().0;
        self.contents = contents.map(|(payload, transfer)| {
            payload.clone_into(&mut kept);
            (kept, transfer)
        });
    }

    /// The same for a wideband frame, after [`FrameBlocks::end`].
    pub(super) fn end_wideband(&mut self, responses: &Responses, waveform: Waveform) {
        let unit = (waveform.carrier_gain() * responses.rate as f64) as f32 * self.scale;
        let by_link = responses.all().chunks(responses.length());
        self.gains.clear();
        self.gains.extend(by_link.map(|response| response.iter().sum::<Complex32>() / unit));
        (self.rows, self.scale) = (responses.nt, 1.0);
    }
}

impl FrameBlocks {
    fn nt(&self) -> usize {
        self.header.modulation.nt()
    }

    fn upright(&self, value: Complex32) -> Complex32 {
        if self.inverted { value.conj() } else { value }
    }

    fn get(&self, block: usize, t: usize, row: usize) -> Complex32 {
        let [re, im] = &self.planes[(block / PLANE * self.nt() + t) * self.rows + row];
        self.upright(Complex32::new(re.0[block % PLANE], im.0[block % PLANE]))
            / (self.scale * self.combining.weights.get(row).map_or(1.0, |weight| weight.sqrt()))
    }

    /// The number of blocks, the reference included. A frame that was cut short has fewer than its header says.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The values in each slot: one for each antenna, or in a wideband frame one for each tap.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The paper's `Y_k`, in the order that [`Lcml`](crate::blocks::Lcml) takes: the matched filter's outputs on
    /// the scale of the samples, with DC and the carrier offset taken out.
    ///
    /// A wideband frame's slots overlap, so it has no `Y_k`. It gives the equaliser's estimates, with each tap in
    /// the place of an antenna.
    pub fn values(&self) -> Vec<Complex32> {
        let slots = (0..self.count).flat_map(|block| (0..self.nt()).map(move |t| (block, t)));
        slots.flat_map(|(block, t)| (0..self.rows).map(move |row| self.get(block, t, row))).collect()
    }

    /// The receiver's own decisions, before any error correction: a word for each block after the reference.
    pub fn words(&self) -> Vec<u64> {
        self.demap(false).words
    }

    /// The words that were sent, if they are known: the CRC held, or the frame is a test pattern.
    pub fn sent(&self) -> Option<Vec<u64>> {
        let (header, mut body) = (&self.header, Body::default());
        match &self.contents {
            Some((payload, transfer)) => Some(body.encode(header, payload, *transfer).into()),
            None => (header.kind == Kind::TestPattern).then(|| body.test_pattern(header).into()),
        }
    }

    /// The log-likelihood ratio (LLR) of each bit of those words, `ln(P(0) / P(1))`, the most significant first.
    pub fn llr(&self) -> Vec<f32> {
        let mut demapper = self.demap(true);
        if self.count > 1 && !demapper.is_custom(&self.header) {
            demapper.compute_llrs(&self.header);
        }
        demapper.llrs
    }

    /// The gain from each tap to each antenna, tap after tap, on the scale of the samples. All share one unknown
    /// phase. They are the least-squares fit of `Y_k = H·S_k` to the first 32 blocks, or in a wideband frame
    /// the responses' gains at the carrier.
    pub fn channel(&self) -> Vec<Complex32> {
        if self.header.format.is_wideband() {
            return self.gains.iter().map(|&gain| self.upright(gain)).collect();
        }
        // A test pattern is left out, or a detector that used these gains would have been told its bits.
        let (words, count) = (
            self.sent().filter(|_| self.contents.is_some()).unwrap_or_else(|| self.words()),
            self.count.min(CHANNEL_BLOCKS),
        );
        let modulation = self.header.modulation;
        let mut slots = Vec::new();
        match self.header.modem.instance() {
            Some(mut scheme) => modulate(&mut *scheme, modulation, &words, &mut slots),
            None => {
                let mut encoder = Encoder::new(modulation);
                slots.extend_from_slice(encoder.block());
                words.iter().take(count).for_each(|&word| slots.extend_from_slice(encoder.encode(word)));
            }
        }
        let (mut gains, mut energies) = (vec![Complex32::ZERO; self.nt() * self.rows], [1e-30; MAX_NT]);
        for (k, slot) in slots.iter().enumerate().take(count * self.nt()) {
            energies[slot.member] += slot.symbol.norm_sqr();
            for (row, gain) in gains[slot.member * self.rows..][..self.rows].iter_mut().enumerate() {
                *gain += self.get(k / self.nt(), k % self.nt(), row) * slot.symbol.conj();
            }
        }
        gains.iter_mut().enumerate().for_each(|(index, gain)| *gain /= energies[index / self.rows]);
        gains
    }

    /// The payload that another detector's soft bits give, if it passes its CRC. They are as from
    /// [`llr`](Self::llr), at any scale, so hard decisions are +1 for a 0 and −1 for a 1. An LDPC code does best with true LLRs.
    ///
    /// # Errors
    /// If there is not one for each bit of the whole body, or one is not a number.
    pub fn decode(&self, soft: &[f32]) -> Result<Option<Vec<u8>>, Error> {
        let (header, width) = (&self.header, self.header.block_bits());
        let (given, blocks) = (soft.len(), data_blocks(header));
        require!(
            given == blocks * width,
            "{given} bits are given; this frame has {}, which is {width} for each of {blocks} blocks after the reference",
            blocks * width
        );
        require!(
            !soft.iter().any(|soft| soft.is_nan()),
            "a soft bit is NaN; give 0 for one that is not known"
        );
        let mut words = Vec::new();
        frame::decide(soft, width, &mut words);
        // The LDPC decoder depends on the scale. If the given one fails, the mean magnitude is made that of a weak link.
        let finite = soft.iter().filter(|soft| soft.is_finite());
        let mean = finite.map(|soft| f64::from(soft.abs())).sum::<f64>() / given as f64;
        let mut body = Body::default();
        let is_good = body.decode_hard(header, &words)
            || [1.0, 4.0 / mean.max(1e-60)].into_iter().any(|scale| {
                let llrs = soft.iter().map(|&soft| (f64::from(soft) * scale).clamp(-1e3, 1e3) as f32);
                body.decode_soft(header, &Vec::from_iter(llrs))
            });
        Ok(is_good.then(|| body.contents(header).0.into()))
    }

    /// Takes the blocks through a demapper again, as the receiver did.
    fn demap(&self, wants_llrs: bool) -> Demapper {
        let (backend, header, nt) = (Backend::default(), &self.header, self.nt());
        let mut demapper = Demapper::new(backend, self.rows);
        (demapper.detector, demapper.inverted, demapper.wants_llrs) =
            (self.detector, self.inverted, wants_llrs);
        let [mut current, mut decisions] = [(); 2].map(|()| Batch::new(nt, self.rows));
        let [mut previous, mut earlier_decisions] = [(); 2].map(|()| Delayed::new(nt, self.rows));
        let mut coherent = header.format.is_wideband().then(|| Coherent::new(backend));
        for (index, planes) in self.planes.chunks(nt * self.rows).take(self.count.div_ceil(PLANE)).enumerate()
        {
            let count = PLANE.min(self.count - index * PLANE);
            current.planes_mut(planes.len()).copy_from_slice(planes);
            vectorized!(backend, simd => previous.follow(simd, &current));
            let blocks = Blocks { current: &current, previous: &previous.batch, count };
            let Some(coherent) = &mut coherent else {
                demapper.take(header, blocks);
                continue;
            };
            coherent.decide(header.modulation, &current, &[0.0; MAX_NT], &mut decisions);
            vectorized!(backend, simd => earlier_decisions.follow(simd, &decisions));
            let forward = Blocks { previous: &earlier_decisions.batch, ..blocks };
            let (backward, residuals) = (Blocks { current: &decisions, ..blocks }, &self.residuals[index]);
            demapper.take_equalised(header, Equalised { forward, backward, residuals, words: None });
        }
        (demapper.noise_variance, demapper.branches) = (self.noise, self.combining.branches);
        if demapper.is_custom(header) {
            demapper.decide_custom(header);
        }
        demapper.apply_feedback(header);
        demapper
    }
}
