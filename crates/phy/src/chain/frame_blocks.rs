//! A frame's blocks as the detector saw them, for a program that wants to look at them or decide them itself.

use num_complex::Complex32;

use super::Demapper;
use crate::frame::{self, Body, Header, Kind, TransferFields, data_blocks};
use crate::modem::blocks::Encoder;
use crate::modem::{Batch, Blocks, Coherent, Delayed, Detector, Estimator, MAX_NT, Schemes, modulate};
use crate::simd::{Backend, PLANE, Plane, vectorized};
use crate::sync::{Combining, Equalised, Lock, Responses};
use crate::waveform::Waveform;
use padsm_common::error::{Error, require};

/// Number of blocks at the start of a body from which the channel is estimated. It is small, so that a
/// time-varying channel stays nearly constant.
const CHANNEL_BLOCKS: usize = 32;

/// The body of one frame, from its reference block on. Ask for it with
/// [`Receiver::with_blocks`](super::Receiver::with_blocks), and clone it to keep it.
///
/// Only the blocks are stored; decisions and LLRs are recomputed on demand. All results are corrected for an
/// inverted spectrum.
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
    estimator: Estimator,
    inverted: bool,
    /// `scale` is the gain that the receiver applied to the samples in `planes`; the next field is the noise
    /// power of one such value.
    scale: f32,
    noise: f32,
    combining: Combining,
    count: usize,
    rows: usize,
    /// The matched-filter outputs of all batches in order, as `[real, imaginary]` planes.
    planes: Vec<[Plane; 2]>,
    /// Wideband frames only: each batch's equaliser residuals, and the channel gains estimated from the
    /// training.
    residuals: Vec<Plane>,
    gains: Vec<Complex32>,
    /// The payload and its transfer fields, if the CRC passed.
    contents: Option<(Vec<u8>, TransferFields)>,
}

/// Methods with which the receiver fills in a `FrameBlocks`.
impl FrameBlocks {
    pub(super) fn new(header: Header) -> Self {
        let (detector, inverted, scale, noise, count, rows, planes, residuals, gains, contents) =
            Default::default();
        Self {
            header,
            detector,
            estimator: Estimator::default(),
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

    /// Appends a batch. `before` is the number of blocks that precede it, and 0 starts a new frame.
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
        (self.combining, self.estimator) = (lock.combining, demapper.schemes.estimator);
        let mut kept = self.contents.take().unwrap_or_default().0;
        self.contents = contents.map(|(payload, transfer)| {
            payload.clone_into(&mut kept);
            (kept, transfer)
        });
    }

    /// Stores a wideband frame's channel gains, computed from its impulse responses. Call it after
    /// [`FrameBlocks::end`].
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

    /// The number of values per slot: one per antenna, or in a wideband frame one per tap.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The bits in each of the [`words`](Self::words).
    pub fn block_bits(&self) -> u32 {
        self.header.block_bits() as u32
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

    /// Returns the transmitted words if they are known, which is when the CRC passed or the frame is a test
    /// pattern.
    pub fn sent(&self) -> Option<Vec<u64>> {
        let (header, mut body) = (&self.header, Body::default());
        match &self.contents {
            Some((payload, transfer)) => Some(body.encode(header, payload, *transfer).into()),
            None => (header.kind == Kind::TestPattern).then(|| body.test_pattern(header).into()),
        }
    }

    /// Returns the log-likelihood ratio (LLR), `ln(P(0) / P(1))`, of each bit of [`words`](Self::words), most
    /// significant bit first.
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
        // Use the transmitted words only if the CRC passed. Gains fitted to a failed test pattern's known
        // bits would leak those bits to a detector under test.
        let (words, count) = (
            self.sent().filter(|_| self.contents.is_some()).unwrap_or_else(|| self.words()),
            self.count.min(CHANNEL_BLOCKS),
        );
        let modulation = self.header.modulation;
        let mut slots = Vec::new();
        match Schemes::default().get(self.header.modem, modulation) {
            Some(scheme) => modulate(scheme, modulation, &words, &mut slots),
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

    /// Runs the FEC decoder on soft bits from your own detector, and returns the payload if it passes its
    /// CRC. `soft` has the order and sign of [`llr`](Self::llr), at any scale, so hard decisions are +1 for a
    /// 0 and −1 for a 1. An LDPC code does best with true LLRs.
    ///
    /// # Errors
    /// If `soft` does not hold exactly one value for each bit of the body, or holds a NaN.
    pub fn decode(&self, soft: &[f32]) -> Result<Option<Vec<u8>>, Error> {
        let (header, width) = (&self.header, self.header.block_bits());
        let (given, blocks) = (soft.len(), data_blocks(header));
        require!(
            given == blocks * width,
            "{given} bits are given; this frame has {}: give {width} soft bits for each of its {blocks} \
             blocks after the reference block",
            blocks * width
        );
        require!(
            !soft.iter().any(|soft| soft.is_nan()),
            "a soft bit is NaN; give 0 for one that is not known"
        );
        let mut words = Vec::new();
        frame::decide(soft, width, &mut words);
        // The LDPC decoder is sensitive to the LLRs' scale. If decoding fails at the given scale, retry with
        // the mean magnitude set to that of a low-SNR link.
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

    /// Runs the stored blocks through a new demapper with the receiver's settings, and returns that demapper.
    fn demap(&self, wants_llrs: bool) -> Demapper {
        let (backend, header, nt) = (Backend::default(), &self.header, self.nt());
        let mut demapper = Demapper::new(backend, self.rows);
        (demapper.detector, demapper.inverted, demapper.wants_llrs) =
            (self.detector, self.inverted, wants_llrs);
        demapper.schemes.estimator = self.estimator;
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
            coherent.decide(header.modulation, &current, &mut decisions);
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
