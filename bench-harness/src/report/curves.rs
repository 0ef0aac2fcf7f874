//! The charts that measurements are shown in.

use super::chart::{LineChart, Scale, Series};
use super::figure;
use crate::load::Point;
use crate::measure::Measurement;

/// Throughput and latency over time, and the distribution of latency, for named measurements.
pub fn of(runs: &[(&str, &Measurement)]) -> Vec<LineChart> {
    let marks = runs
        .first()
        .map_or(Vec::new(), |(_, run)| run.marks.clone());
    let over_time = |title: &str, y_scale, y_format, series| LineChart {
        title: title.to_owned(),
        x_label: "seconds".to_owned(),
        x_scale: Scale::Linear,
        y_scale,
        y_format,
        series,
        marks: marks.clone(),
    };

    let (mut rates, mut latencies) = (Vec::new(), Vec::new());
    for &(name, run) in runs {
        rates.push(series(name, run, |point| Some(point.ops_per_second)));
        if let [_] = runs {
            latencies.push(latency("p50", run, |point| point.latency_us.p50));
            latencies.push(latency("p99", run, |point| point.latency_us.p99));
            latencies.push(latency("longest", run, |point| point.latency_us.max));
        } else {
            let name = format!("{name}, p99");
            latencies.push(latency(&name, run, |point| point.latency_us.p99));
        }
    }

    vec![
        over_time("Operations a second", Scale::Linear, figure::number, rates),
        over_time("Latency", Scale::Logarithmic, figure::micros, latencies),
        distribution(runs),
    ]
}

fn series(name: &str, run: &Measurement, value: impl Fn(&Point) -> Option<f64>) -> Series {
    let point = |point: &Point| Some((point.seconds, value(point)?));
    Series {
        name: name.to_owned(),
        points: run.timeline.iter().filter_map(point).collect(),
    }
}

/// A stretch in which nothing succeeded has no latency.
fn latency(name: &str, run: &Measurement, micros: fn(&Point) -> u64) -> Series {
    series(name, run, |point| {
        (point.ops_per_second > 0.0).then(|| micros(point) as f64)
    })
}

fn distribution(runs: &[(&str, &Measurement)]) -> LineChart {
    const PERCENTILES: [&str; 6] = ["0", "90", "99", "99.9", "99.99", "99.999"];

    let series = runs.iter().map(|(name, run)| Series {
        name: (*name).to_owned(),
        points: (run.tally.distribution().into_iter())
            .filter(|&(nines, _)| nines <= (PERCENTILES.len() - 1) as f64)
            .map(|(nines, micros)| (nines, micros as f64))
            .collect(),
    });
    LineChart {
        title: "Distribution of latency".to_owned(),
        x_label: "percentile".to_owned(),
        x_scale: Scale::Named(PERCENTILES.map(String::from).into()),
        y_scale: Scale::Logarithmic,
        y_format: figure::micros,
        series: series.collect(),
        marks: Vec::new(),
    }
}
