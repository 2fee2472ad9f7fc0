//! Rate limits on a UE's transmissions, so that a base station cannot make it transmit without bound.

/// A token bucket. Transmissions spend samples, and the time between them earns samples back.
pub struct Allowance {
    /// The size of the bucket, in samples.
    pub size: u64,
    /// The samples of silence needed to earn one sample of transmission.
    price: u64,
    /// The samples of silence that are still owed, as of the sample `counted_to`.
    owed: u64,
    counted_to: u64,
}

impl Allowance {
    /// A bucket that allows a first burst of `size` samples, and after that a duty cycle of at most
    /// `1 / (1 + price)`.
    pub fn new(size: u64, price: u64) -> Self {
        Self { size, price, owed: 0, counted_to: 0 }
    }

    pub fn covers(&mut self, samples: u64, now: u64) -> bool {
        self.owed = self.owed.saturating_sub(now.saturating_sub(self.counted_to));
        self.counted_to = self.counted_to.max(now);
        self.owed / self.price + samples <= self.size
    }

    pub fn spend(&mut self, samples: u64) {
        self.owed += samples * self.price;
        self.counted_to += samples;
    }
}
