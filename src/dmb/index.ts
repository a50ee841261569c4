export {
  ChannelsClient,
  type ChannelsClientOptions,
  type ChannelsSendOptions,
} from "./client/channels-client";
