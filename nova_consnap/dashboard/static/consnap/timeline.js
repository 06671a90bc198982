/* The timeline: which span is in view, which point is picked, and when to ask the server. */
(function (consnap) {
  'use strict';

  const {format} = consnap;
  const {SECOND, MINUTE, DAY} = format;
  const NARROWEST = SECOND / 2, MONTH = 31 * DAY, MARGIN = 0.02;
  const BUCKET_PX = 4, SNAP_PX = 8, SETTLE_MS = 80, POLL_MS = 3 * SECOND;
  // Each request renews the login, so a page that nobody uses must stop asking.
  const IDLE_MS = 10 * MINUTE;

  class Timeline {
    constructor(root) {
      this.root = root;
      this.parts = consnap.parts(root);
      this.history = new consnap.History(root.dataset.url);
      this.chart = new consnap.Chart(root.querySelector('svg'));
      this.choice = new consnap.Choice(this.parts, this.history);
      // 'all', 'live', or nothing if the view stays where it is
      this.following = 'all';
      // A time that is typed early waits for the history.
      this.choosing = new Promise(resolve => { this.onBegun = resolve; });
      this.markup = [];
      this.troubles = {};
      this.usedAt = Date.now();
      for (const kind of ['pointermove', 'keydown']) {
        document.addEventListener(kind, () => { this.usedAt = Date.now(); });
      }
      this.parts.typed.addEventListener('submit', event => {
        const at = this.choice.input.value;
        event.preventDefault();
        this.choose(() => ({at: at}));
      });
      this.poll();
    }

    get length() {
      return this.view.to - this.view.from;
    }

    begin() {
      const on = (selector, act) => this.root.querySelectorAll(selector).forEach(button =>
        button.addEventListener('click', () => act(button.dataset)));
      on('[data-span]', data => this.preset(data.span));
      on('[data-zoom]', data => this.zoom(Number(data.zoom)));
      on('[data-step]', data => this.step(Number(data.step)));
      on('[data-part=live]', () => this.follow(this.following ? null : 'live'));
      on('[data-action$=pin], [data-action=files]', () => this.remember());
      consnap.attachGestures(this.parts.chart, this.chart, this);
      new ResizeObserver(() => this.draw()).observe(this.parts.chart);
      this.advance();
      this.recall();
      this.onBegun();
    }

    // After a pin's dialog, or a look at the files, the page should be as it was.
    remember() {
      const {view, following, chosen} = this;
      sessionStorage.setItem(this.history.url, JSON.stringify({view, following, id: chosen.id}));
    }

    recall() {
      const {view, following, id} = JSON.parse(sessionStorage.getItem(this.history.url)) || {};
      sessionStorage.removeItem(this.history.url);
      if (view) {
        Object.assign(this, {view, following});
        this.choose(() => ({id: id}));
      }
    }

    // Talking to the server

    async attempt(name, action) {
      this.troubles[name] = await action().then(() => '', error => error.message);
      const message = Object.values(this.troubles).find(Boolean) || '';
      this.parts.trouble.textContent = message;
      this.parts.trouble.hidden = !message;
    }

    // Only what has changed is replaced, so that a button keeps the focus.
    summarize(markup) {
      const fresh = Object.assign(document.createElement('div'), {innerHTML: markup});
      const shown = this.parts.summary;
      Array.from(fresh.children).forEach((part, index) => {
        if (part.outerHTML !== this.markup[index]) {
          this.markup[index] = part.outerHTML;
          shown.insertBefore(part, shown.children[index]).nextElementSibling?.remove();
        }
      });
      consnap.localize(shown);
    }

    async refresh() {
      const history = this.history, restores = history.restores.length;
      this.summarize(await history.loadState());
      if (!this.view) {
        this.begin();
      }
      this.advance();
      const span = history.span;
      const hasGrown = span && this.view.to > span.loadedAt &&
        history.now() > span.loadedAt + Math.min(span.width / 2, MINUTE);
      if (!span || hasGrown || this.troubles.span || history.restores.length !== restores) {
        this.load();
      }
      this.draw();
    }

    async poll() {
      const isWatched = !document.hidden && this.root.offsetParent;
      if (!this.view || isWatched && Date.now() < this.usedAt + IDLE_MS) {
        await this.attempt('state', () => this.refresh());
      }
      if (this.root.isConnected) {
        setTimeout(() => this.poll(), this.history.isRestoring ? POLL_MS / 4 : POLL_MS);
      }
    }

    // One request at a time, always for the latest view
    async load() {
      this.isStale = true;
      if (this.isLoading) {
        return;
      }
      this.isLoading = true;
      while (this.isStale) {
        this.isStale = false;
        const buckets = Math.min(Math.max(this.chart.room / BUCKET_PX, 50), 1000);
        await this.attempt('span', () => this.history.loadSpan(this.view, buckets));
        this.draw();
      }
      this.isLoading = false;
      this.parts.chart.setAttribute('aria-busy', Boolean(this.settling));
    }

    // The view

    place(from, length) {
      const {oldest} = this.history, now = this.history.now();
      const within = Math.min(Math.max(length, NARROWEST), Math.max(MONTH, 2 * (now - oldest)));
      const start = Math.min(Math.max(from, oldest - 0.9 * within), now - 0.1 * within);
      this.view = {from: start, to: start + within};
    }

    advance() {
      const history = this.history;
      if (this.following) {
        const isAll = this.following === 'all';
        const end = isAll && history.protection.status === 'ended' ? history.newest : history.now();
        const whole = Math.max(end - history.oldest, 30 * SECOND) / (1 - 2 * MARGIN);
        const length = isAll ? whole : this.length;
        this.place(end - length * (1 - MARGIN), length);
      }
    }

    // What is at hand is drawn at once, and the rest is fetched when the hand comes to rest.
    changed() {
      this.parts.chart.setAttribute('aria-busy', true);
      this.draw();
      clearTimeout(this.settling);
      this.settling = setTimeout(() => {
        this.settling = null;
        this.load();
      }, SETTLE_MS);
    }

    follow(mode) {
      this.following = mode;
      this.advance();
      this.changed();
    }

    moveTo(from, length) {
      this.place(from, length);
      this.follow(null);
    }

    pan(share) {
      this.moveTo(this.view.from + share * this.length, this.length);
    }

    isInView(point) {
      return point && this.view.from <= point.at && point.at <= this.view.to;
    }

    // Around an instant, or else the picked point, the present or the middle
    zoom(factor, around) {
      const {from} = this.view, length = this.length;
      const picked = this.isInView(this.chosen) && this.chosen.at;
      const anchor = around || picked || from + length / 2;
      this.place(from, length * factor);
      if (!around && !picked && this.following) {
        this.follow('live');
      } else {
        this.moveTo(anchor - (anchor - from) / length * this.length, this.length);
      }
    }

    preset(span) {
      const length = Number(span);
      if (length && this.chosen && this.chosen.at + length / 2 < this.history.now()) {
        this.moveTo(this.chosen.at - length / 2, length);
      } else {
        this.place(this.view.from, length || this.length);
        this.follow(length ? 'live' : 'all');
      }
    }

    draw() {
      if (!this.history.span) {
        return;
      }
      this.chart.draw(this.history, this.view, this.chosen);
      this.parts.range.textContent = [this.view.from, this.view.to].map(format.second).join(' – ');
      this.parts.live.setAttribute('aria-pressed', Boolean(this.following));
      if (this.chosen) {
        this.choice.show(this.chosen);
      }
    }

    hover(instant) {
      const bars = instant && this.history.span ? this.history.span.bars : [];
      const bar = bars.find(each => each.from <= instant && instant <= each.to);
      const tip = this.parts.tip;
      tip.hidden = !bar;
      if (bar) {
        const amount = bar.isWhole ? gettext('the whole server')
          : interpolate(gettext('%s changed'), [format.size(bar.bytes)]);
        tip.textContent = format.exact(bar.first) + '\n' + format.points(bar.count) + ', ' + amount;
        const widest = this.parts.chart.clientWidth - tip.offsetWidth;
        tip.style.left = Math.min(this.chart.x(instant) + 12, widest) + 'px';
      }
    }

    // The picked point

    // `wish` returns a point, a query for one, or nothing. They take turns, as keys are pressed.
    choose(wish) {
      this.choosing = this.choosing.then(async () => {
        const wanted = wish();
        if (!wanted) {
          return;
        }
        const point = wanted.taken_at ? wanted : await this.history.pick(wanted);
        this.choice.complain('');
        if (point) {
          this.chosen = point;
          this.choice.input.value = format.exact(point.at);
          this.choice.show(point);
          if (!this.isInView(point)) {
            this.moveTo(point.at - this.length / 2, this.length);
          }
          this.draw();
        }
      }).catch(error => this.choice.complain(error.message));
    }

    // The point under the pointer, or else the last before it
    chooseNear(instant) {
      const reach = SNAP_PX * this.length / this.chart.room;
      const distance = point => Math.abs(point.at - instant);
      const near = (this.history.span?.points || []).filter(point => distance(point) <= reach);
      const [nearest] = near.sort((a, b) => distance(a) - distance(b));
      this.choose(() => nearest || this.queryAt(instant));
    }

    queryAt(instant) {
      const at = new Date(Math.min(instant, this.history.now())).toISOString();
      return instant < this.history.oldest ? {after: 0} : {at: at};
    }

    step(direction) {
      this.choose(() => {
        if (!this.chosen) {
          return this.queryAt(this.view.to);
        }
        const points = this.history.span?.points || [];
        const index = points.findIndex(point => point.id === this.chosen.id);
        return index >= 0 && points[index + direction] ||
          (direction > 0 ? {after: this.chosen.id} : {before: this.chosen.taken_at});
      });
    }

    leap(direction) {
      let from;
      this.choose(() => {
        from = this.chosen;
        return this.queryAt(from ? from.at + direction * this.length / 20 : this.view.to);
      });
      if (direction > 0) {
        // Where points are sparse, the last before the target is the picked one still.
        this.choose(() => from && this.chosen.id === from.id && {after: from.id});
      }
    }

    offerRestore() {
      this.choosing.then(() => this.root.querySelector('[data-action=restore][href]')?.click());
    }
  }

  consnap.widgets.timeline = root => new Timeline(root);
})(horizon.consnap);
