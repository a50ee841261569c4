export {
  ChannelsClient,
  type ChannelsClientOptions,
  type ChannelsSendOptions,
} from "./channels-client";
