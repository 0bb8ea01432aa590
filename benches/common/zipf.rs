//! Ranks drawn with Zipf's law.

use fastrand::Rng;

/// The exponent is 0.9, that is, 1 − 1 / `ROOT`; a whole root makes a draw a few multiplications.
const ROOT: i32 = 10;

/// Gives rank `k` the area under x^-0.9 from `k` − ½ to `k` + ½. That is k^-0.9 to within 9% for
/// the first rank, 2% for the second and 1% for the rest.
#[derive(Clone, Copy, Debug)]
pub struct Zipf {
    low: f64,
    span: f64,
}

impl Zipf {
    pub fn new(ranks: u64) -> Self {
        let [low, high] = [0.5, ranks as f64 + 0.5].map(|x| x.powf(1.0 / f64::from(ROOT)));
        Self {
            low,
            span: high - low,
        }
    }

    /// A rank, counted from zero.
    pub fn draw(self, rng: &mut Rng) -> u64 {
        ((self.low + self.span * rng.f64()).powi(ROOT) - 0.5) as u64
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn draws_follow_the_law() {
        use super::*;

        const RANKS: usize = 1000;
        const DRAWS: usize = 1_000_000;
        let (zipf, mut rng) = (Zipf::new(RANKS as u64), Rng::with_seed(1));
        let mut counts = [0.0; RANKS];
        for _ in 0..DRAWS {
            counts[zipf.draw(&mut rng) as usize] += 1.0;
        }
        let weights: Vec<f64> = (1..=RANKS).map(|rank| (rank as f64).powf(-0.9)).collect();
        let total: f64 = weights.iter().sum();
        for ranks in [1..10, 10..100, 100..RANKS] {
            let seen = counts[ranks.clone()].iter().sum::<f64>() / DRAWS as f64;
            let expected = weights[ranks].iter().sum::<f64>() / total;
            assert!(
                (seen / expected - 1.0).abs() < 0.02,
                "{seen} against {expected}"
            );
        }
    }
}
