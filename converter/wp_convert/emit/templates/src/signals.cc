
// {% if takes_raw %}
// {% if not is_audio %}
uint32_t net_count_clipped_raw(const int16_t* samples) {
  uint32_t clipped = 0;
  for (uint32_t i = 0; i < NET_RAW_SIZE; ++i) {
    const wp::CountScale& scale = kCountScales[i % (sizeof kCountScales / sizeof *kCountScales)];
    clipped += samples[i] < scale.low || samples[i] > scale.high;
  }
  return clipped;
}

// {% endif %}
// {% if not is_stream %}
void net_input_raw(void* arena, const int16_t* samples) {
  // {% if not is_audio %}
  quantize_raw(samples, NET_INPUT_SIZE, net_input(arena, 0));
  // {% else %}
  // The features are made at the arena's start, so that the scratch has room wherever they go.
  constexpr int kFeatureBytes = (NET_INPUT_SIZE + 3) / 4 * 4;
  int8_t* features = aligned(arena);
  quantize_raw(samples, NET_INPUT_SIZE, features,
               reinterpret_cast<int32_t*>(features + kFeatureBytes));
  wp::move_bytes(net_input(arena, 0), features, kFeatureBytes);
  // {% endif %}
}

int net_predict_raw(void* arena, const int16_t* samples, float* output) {
  net_input_raw(arena, samples);
  return answer(arena, output);
}
// {% else %}
const int8_t* net_frame_raw(void* state, void* arena, const int16_t* samples) {
  RawState& raw = raw_state(state);
  // {% if not is_audio %}
  (void)arena;
  quantize_raw(samples, NET_FRAME_SIZE, raw.frame);
  // {% else %}
  // Samples that a frame shares with the next move down. With a step past the frame there are none.
  const int taken = wp::min(NET_RAW_SIZE, NET_RAW_FRAME - raw.held);
  wp::copy_bytes(raw.samples + raw.held, samples, 2 * taken);
  if ((raw.held += taken) < NET_RAW_FRAME) return nullptr;
  quantize_raw(raw.samples, NET_FRAME_SIZE, raw.frame, reinterpret_cast<int32_t*>(aligned(arena)));
  raw.held = 0;
  if (const int shared = wp::max(NET_RAW_FRAME - NET_RAW_SIZE, 0)) {
    wp::copy_bytes(raw.samples, raw.samples + (NET_RAW_FRAME - shared), 2 * shared);
    wp::copy_bytes(raw.samples + shared, samples + taken, 2 * (NET_RAW_SIZE - taken));
    raw.held = shared + NET_RAW_SIZE - taken;
  }
  // {% endif %}
  return raw.frame;
}

int net_push_raw(void* state, void* arena, const int16_t* samples) {
  const int8_t* frame = net_frame_raw(state, arena, samples);
  return frame && net_push(state, arena, frame);
}
// {% endif %}
// {% endif %}

// {% if scored_output is not none %}
void net_detector_reset(net_detector* detector, int percent, int smoothing) {
  memset(detector, 0, sizeof *detector);
  detector->smoothing = wp::min(wp::max(smoothing, 1), NET_MAX_SMOOTHING);
  detector->percent = wp::min(wp::max(percent, 1), 99);
}

int net_detect(net_detector* detector, void* arena) {
  constexpr int kScores = sizeof detector->classes / sizeof *detector->classes;
  const int8_t* codes = net_output(arena, kClassOutput);
  const int32_t threshold = detector->percent * 256 * detector->smoothing;
  int found = NET_NO_CLASS, best = 0;
  for (int i = 0; i < kScores; ++i) {
    auto& each = detector->classes[i];
    const int score = codes[i] + 128;  // in 256ths
    each.sum += score - each.scores[detector->oldest];
    each.scores[detector->oldest] = score;
    if (each.hold > 1) --each.hold;
    if (each.hold == 1 && 200 * each.sum < threshold) each.hold = 0;
    if (!each.hold && 100 * each.sum >= threshold && each.sum > best) found = i, best = each.sum;
  }
  if (++detector->oldest == detector->smoothing) detector->oldest = 0;
  if (found == NET_NO_CLASS) return found;
  // {% if not is_stream %}
  detector->classes[found].hold = 1;
  // {% else %}
  detector->classes[found].hold = wp::min((NET_WINDOW + NET_HOP - 1) / NET_HOP, UINT16_MAX);
  // {% endif %}
  return kScores == 1 ? 1 : found;
}
// {% endif %}
