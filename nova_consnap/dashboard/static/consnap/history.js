/* What is known of a protection's history, and what follows from it. It draws nothing. */
(function (consnap) {
  'use strict';

  const {SECOND, MINUTE, HOUR, DAY, pointTime} = consnap.format;
  const ROUND_LENGTHS = [
    [1, [1, 2, 5, 10, 20, 50, 100, 200, 500]],
    [SECOND, [1, 2, 5, 10, 15, 30]],
    [MINUTE, [1, 2, 5, 10, 15, 30]],
    [HOUR, [1, 2, 3, 6, 12]],
    [DAY, [1, 2, 4, 7, 14, 30, 90, 365, 3650]]
  ].flatMap(([unit, counts]) => counts.map(count => count * unit));
  // A burst is so many times the usual rate, and so many bytes a second above it.
  const BURST_FACTOR = 4, BURST_MARGIN = 500e3;

  const roundLength = least => ROUND_LENGTHS.find(length => length >= least) || least;
  const upperQuartile = values => values.sort((a, b) => a - b)[Math.floor(values.length * 0.75)];
  const timed = point => Object.assign({at: pointTime(point.taken_at)}, point);

  class History {
    constructor(url) {
      Object.assign(this, {url: url, restores: [], tiers: [], skew: 0, span: null});
    }

    // On the cloud's clock
    now() {
      return Date.now() + this.skew;
    }

    get isGrowing() {
      return ['protecting', 'limited', 'behind'].includes(this.protection.status);
    }

    get oldest() {
      return pointTime(this.protection.oldest_at || this.protection.created_at);
    }

    get newest() {
      return this.isGrowing ? this.now() : pointTime(this.protection.newest_at) || this.oldest;
    }

    // Resolves to the summary's markup.
    async loadState() {
      const state = await consnap.ask(this.url + 'state/', this.tiers.length ? {} : {tiers: 1});
      this.skew = state.now - Date.now();
      this.protection = state.protection;
      this.tiers = state.tiers || this.tiers;
      this.restores = state.restores.filter(restore => restore.status === 'succeeded');
      this.isRestoring = state.restores.some(restore => restore.status === 'running');
      return state.summary;
    }

    // Buckets are round and aligned, so that the picture holds still while it moves.
    async loadSpan(view, buckets) {
      const width = roundLength((view.to - view.from) / buckets);
      const since = Math.max(Math.floor(view.from / width) - 1, 0) * width;
      const until = Math.max(Math.ceil(view.to / width) + 1, 1) * width;
      const loadedAt = this.now();
      const found = await consnap.ask(this.url + 'span/', {
        since: new Date(since).toISOString(),
        until: new Date(until).toISOString(),
        buckets: (until - since) / width
      });
      this.span = {
        width: width,
        loadedAt: loadedAt,
        points: found.points && found.points.map(timed),
        pins: found.pins.map(timed),
        rewinds: found.rewinds.map(timed),
        gaps: found.gaps.map(gap => ({from: Date.parse(gap.start), to: Date.parse(gap.end)}))
      };
      this.span.bars = this.measure(this.span.points ? this.ofPoints() : this.ofBuckets(found));
    }

    async pick(query) {
      const zone = consnap.format.zone();
      const found = await consnap.ask(this.url + 'pick/', Object.assign({zone: zone}, query));
      return found.point && timed(found.point);
    }

    ofPoints() {
      return this.span.points.map(point => ({
        first: point.at, to: point.at, id: point.id, count: 1, bytes: point.changed_bytes,
        isCopied: Boolean(point.copied)
      }));
    }

    ofBuckets(found) {
      return found.buckets.filter(bucket => bucket.points).map(bucket => ({
        first: Date.parse(bucket.start),
        to: Date.parse(bucket.start) + found.bucket_ms,
        id: bucket.last_point_id,
        count: bucket.points,
        bytes: bucket.changed_bytes,
        isCopied: bucket.copied > 0
      }));
    }

    // A bar reaches back to the one before it, over which time its bytes changed. Rates then
    // compare across tiers and zooms. The oldest point holds the whole server, and has none.
    measure(bars) {
      const interval = this.protection.interval_ms;
      bars.sort((a, b) => a.to - b.to).forEach((bar, index) => {
        const [before, after] = [bars[index - 1], bars[index + 1]];
        const own = Math.max(bar.to - bar.first, interval);
        const elapsed = before ? bar.to - before.to : after ? after.to - bar.to : own;
        const start = bar.to - elapsed;
        const isAfterGap =
          this.span.gaps.some(gap => gap.to > start + 1 && gap.from < bar.to - own);
        bar.isWhole = !before && bar.first <= this.oldest;
        bar.from = isAfterGap || bar.isWhole ? bar.to - own : start;
        bar.rate = bar.bytes * SECOND / Math.max(elapsed, interval);
      });
      const usual = upperQuartile(bars.filter(bar => !bar.isWhole).map(bar => bar.rate));
      const limit = Math.max(usual * BURST_FACTOR, usual + BURST_MARGIN);
      bars.forEach(bar => { bar.isBurst = !bar.isWhole && bar.rate > limit; });
      return bars;
    }

    // With the one since the newest point, which the store cannot know of yet
    gaps() {
      const open = !this.isGrowing && this.protection.newest_at;
      return this.span.gaps.concat(open ? [{from: this.newest, to: this.now()}] : []);
    }

    // Where each restore was made, and what it went back to
    jumps() {
      return this.restores.map(restore => {
        const [begun, ended] = [restore.created_at, restore.finished_at].map(Date.parse);
        const rewind = this.span.rewinds.find(point => begun <= point.at && point.at <= ended);
        const at = rewind ? rewind.at : ended;
        return Object.assign({at: at, target: pointTime(restore.point_taken_at)}, restore);
      });
    }

    // Whether the server's present does not descend from a point. Ids rise with time, so this
    // follows the restores back from the newest, and leaves out those on abandoned branches.
    isAbandoned(id) {
      let reached = Infinity;
      for (const restore of this.restores) {
        if (restore.undo_point_id !== null && restore.undo_point_id < reached) {
          if (id > restore.undo_point_id) {
            break;
          }
          reached = restore.point_id;
        }
      }
      return id > reached;
    }
  }

  Object.assign(consnap, {History: History, roundLength: roundLength});
})(horizon.consnap);
